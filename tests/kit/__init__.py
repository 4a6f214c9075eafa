"""What tests are built from: tars, images, commands and snapshots of trees."""

from ocistore.cli import main

main()

"""The catalog's tables. `docs/disk-format.md` says what is in them."""

STATEMENTS = (
    """CREATE TABLE items (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        name TEXT NOT NULL,
        version TEXT NOT NULL,
        digest TEXT NOT NULL,
        record TEXT NOT NULL,
        removed INTEGER NOT NULL DEFAULT 0,
        installed_at REAL NOT NULL,
        last_used REAL NOT NULL,
        idle_since REAL NOT NULL,
        retired INTEGER NOT NULL DEFAULT 0
    )""",
    "CREATE UNIQUE INDEX names ON items (name, version) WHERE NOT removed",
    """CREATE TABLE holds (
        item INTEGER NOT NULL REFERENCES items ON DELETE CASCADE,
        kind TEXT NOT NULL,
        PRIMARY KEY (item, kind)
    ) WITHOUT ROWID""",
    """CREATE TABLE bundles (
        directory BLOB PRIMARY KEY,
        item INTEGER NOT NULL REFERENCES items ON DELETE CASCADE,
        source TEXT NOT NULL,
        instance TEXT NOT NULL
    ) WITHOUT ROWID""",
    "CREATE TABLE clock (id INTEGER PRIMARY KEY, own REAL, date REAL, boot TEXT, uptime REAL)",
    "CREATE TABLE notes (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL) WITHOUT ROWID",
)

COLUMNS = {
    "items": "id, name, version, digest, record, removed, installed_at, last_used, idle_since, retired",
    "holds": "item, kind",
    "bundles": "directory, item, source, instance",
    "clock": "id, own, date, boot, uptime",
    "notes": "name, value",
    "counters": "name, value",
    "sqlite_sequence": "name, seq",
}

-- What format 2 adds to format 1. All these times are milliseconds since 1970.

-- A slice has the counts of one stretch of time: of conversations (kind 0), of what ports have sent beyond those (1), or
-- of flows (2), or the conversations of another source (3 to 9; see `slices/mod.rs`). Its step is 1 for one reading, 60 or 3600 for the sum of the slices that ended in a minute or an hour, and
-- 0 for a time in which CeMon did not run. `rolled_up` says that a slice of the next step has its counts too, and `folded`
-- that its small rows have lost detail. `bytes` is about the room that it takes.
CREATE TABLE slices (
    step INTEGER NOT NULL,
    ended INTEGER NOT NULL,
    id INTEGER NOT NULL,
    kind INTEGER NOT NULL,
    started INTEGER NOT NULL,
    block INTEGER NOT NULL,
    partial INTEGER NOT NULL,
    folded INTEGER NOT NULL,
    rolled_up INTEGER NOT NULL,
    bytes INTEGER NOT NULL,
    PRIMARY KEY (step, ended, id)
) STRICT, WITHOUT ROWID;
CREATE INDEX slices_by_block ON slices (block);
CREATE INDEX slices_to_roll_up ON slices (step, ended) WHERE NOT rolled_up;

-- The slices of a block share one list of keys, which is the block's chunks in order. `slices/key.rs` describes a key, and
-- `slices/encode.rs` the counts.
CREATE TABLE slice_counts (id INTEGER PRIMARY KEY, counts BLOB NOT NULL) STRICT;
CREATE TABLE slice_keys (block INTEGER NOT NULL, chunk INTEGER NOT NULL, keys BLOB NOT NULL, PRIMARY KEY (block, chunk)) STRICT;

-- What was last known of each host that has had traffic, up to the time `seen`. `hosts.rs` describes the two values.
CREATE TABLE hosts (host BLOB NOT NULL UNIQUE, facts BLOB NOT NULL, seen INTEGER NOT NULL) STRICT;
CREATE INDEX hosts_by_time ON hosts (seen);

CREATE TABLE alerts (id INTEGER PRIMARY KEY, started INTEGER NOT NULL, ended INTEGER, record TEXT NOT NULL) STRICT;

-- What the next run goes on from: a log of the active flows, and the latest of everything else. See `checkpoint.rs`.
CREATE TABLE checkpoints (id INTEGER PRIMARY KEY, flows BLOB NOT NULL) STRICT;
CREATE TABLE latest (name TEXT PRIMARY KEY, value BLOB NOT NULL) STRICT;

-- Format 1 kept no traffic, so its time is marked as missing.
INSERT INTO slices
SELECT 0, (SELECT max(time) + 1 FROM cost_series) * 1000, 1, 0, min(time) * 1000, 1, 1, 0, 1, 0
FROM cost_series WHERE step = 3600 HAVING count(*) > 0;
INSERT INTO slice_counts SELECT id, x'' FROM slices;

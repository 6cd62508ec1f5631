-- What format 3 changes in format 2. No row is rewritten.

-- A row for each link would take SQLite too long. So one row has the loads of a group of links, and `link` is the first id
-- of that group. `link_loads.rs` describes the value. A row of an earlier format has its one load in its own columns.
ALTER TABLE link_series ADD COLUMN loads BLOB;

-- The pairs of one step of the matrix, under the id `step << 40 | time`. `pairs.rs` describes the value. `matrix_series` still
-- has the sum of the other pairs, even if that is nothing, and the rows of earlier formats.
CREATE TABLE matrix_pairs (id INTEGER PRIMARY KEY, pairs BLOB NOT NULL) STRICT;
CREATE TRIGGER matrix_pairs_go AFTER DELETE ON matrix_series WHEN old.src = '' BEGIN
    DELETE FROM matrix_pairs WHERE id = old.step << 40 | old.time;
END;

-- Some rows of the log of flows have only what flows have counted since their last whole records. See `flow_log.rs`.
ALTER TABLE checkpoints ADD COLUMN is_progress INTEGER NOT NULL DEFAULT 0;
CREATE INDEX checkpoints_by_kind ON checkpoints (is_progress);

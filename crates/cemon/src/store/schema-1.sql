-- Format 1. Times of flows, anomalies and tasks are milliseconds since 1970.
-- A series has a row for each second, minute and hour: its step in seconds, and the time at which that starts.
-- Series are keyed by time first, so that a round is written to a few pages and old rows go as one range.

CREATE TABLE flows (
    id INTEGER PRIMARY KEY,
    started INTEGER NOT NULL,
    ended INTEGER NOT NULL,
    read INTEGER,
    packets INTEGER NOT NULL,
    bytes INTEGER NOT NULL,
    match TEXT NOT NULL,     -- JSON, as in the API
    path TEXT NOT NULL,      -- datapath ids, with spaces between them
    exits TEXT NOT NULL,     -- the same for DPID:PORT
    routed INTEGER NOT NULL,
    joined TEXT NOT NULL,    -- JSON, as in the API
    table_id INTEGER NOT NULL,
    priority INTEGER NOT NULL,
    cookie TEXT NOT NULL,    -- in hex, since SQLite has no unsigned 64-bit integer
    tail_unmeasured INTEGER NOT NULL
) STRICT;
CREATE INDEX flows_by_end ON flows (ended);

-- The names of switches under DPID, and of the ports of links under DPID:PORT.
CREATE TABLE names (place TEXT PRIMARY KEY, name TEXT NOT NULL) STRICT, WITHOUT ROWID;

CREATE TABLE links (id INTEGER PRIMARY KEY, src TEXT NOT NULL, dst TEXT NOT NULL, UNIQUE (src, dst)) STRICT;

-- millis is how much of the step was measured.
CREATE TABLE link_series (
    step INTEGER NOT NULL,
    time INTEGER NOT NULL,
    link INTEGER NOT NULL,
    millis INTEGER NOT NULL,
    packets INTEGER NOT NULL,
    bytes INTEGER NOT NULL,
    PRIMARY KEY (step, time, link)
) STRICT, WITHOUT ROWID;

-- The pairs that are too small to keep are summed under two empty addresses. A switch that is not known is empty.
CREATE TABLE matrix_series (
    step INTEGER NOT NULL,
    time INTEGER NOT NULL,
    src TEXT NOT NULL,
    dst TEXT NOT NULL,
    ingress TEXT NOT NULL,
    egress TEXT NOT NULL,
    packets INTEGER NOT NULL,
    bytes INTEGER NOT NULL,
    PRIMARY KEY (step, time, src, dst, ingress, egress)
) STRICT, WITHOUT ROWID;

CREATE TABLE cost_series (
    step INTEGER NOT NULL,
    time INTEGER NOT NULL,
    millis INTEGER NOT NULL,
    polling INTEGER NOT NULL,
    tracking INTEGER NOT NULL,
    per_flow INTEGER NOT NULL,
    poll_all INTEGER NOT NULL,
    floor INTEGER NOT NULL,
    PRIMARY KEY (step, time)
) STRICT, WITHOUT ROWID;

CREATE TABLE anomalies (id INTEGER PRIMARY KEY, started INTEGER NOT NULL, ended INTEGER, record TEXT NOT NULL) STRICT;

CREATE TABLE tasks (
    id INTEGER PRIMARY KEY,
    spec TEXT NOT NULL,
    configured INTEGER NOT NULL,
    ended INTEGER,
    last_report INTEGER NOT NULL DEFAULT 0
) STRICT;

CREATE TABLE reports (task INTEGER NOT NULL, number INTEGER NOT NULL, ended INTEGER NOT NULL, record TEXT NOT NULL, PRIMARY KEY (task, number)) STRICT;
CREATE INDEX reports_by_end ON reports (ended);

-- The highest id that each of flows, anomalies and tasks has had, and for each step of a series the time before which its rows are gone.
CREATE TABLE marks (name TEXT PRIMARY KEY, value INTEGER NOT NULL) STRICT, WITHOUT ROWID;

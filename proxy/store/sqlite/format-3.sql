-- Format 3, as changes to format 2. A new file is made by running both.

-- `more` is a JSON object: see packing.py. `total`, `paused` and `seen` are in milliseconds.
ALTER TABLE live ADD COLUMN more TEXT;
ALTER TABLE live ADD COLUMN total INTEGER NOT NULL DEFAULT 0;
ALTER TABLE live ADD COLUMN paused INTEGER;
ALTER TABLE closed ADD COLUMN more TEXT;
ALTER TABLE totals ADD COLUMN unwatched INTEGER NOT NULL DEFAULT 0;

CREATE TABLE heartbeats (replica TEXT PRIMARY KEY, seen INTEGER NOT NULL) WITHOUT ROWID;

-- Format 2 has each replica's running totals in a note, as {session: [seconds, when]}.
CREATE TEMP TABLE noted AS
  SELECT key AS session,
    max(CAST(json_extract(value, '$[0]') * 1000 + 0.5 AS INTEGER)) AS total,
    max(json_extract(value, '$[1]') * 1000) AS paused
  FROM notes, json_each(notes.text) WHERE name GLOB 'totals:*' GROUP BY key;
UPDATE live SET (total, paused) = (SELECT total, paused FROM noted WHERE session = live.session)
  WHERE session IN (SELECT session FROM noted);
DROP TABLE noted;

-- Replicated records. `record` is the JSON list [version, key, value, expires].
CREATE TABLE records (
  kind TEXT NOT NULL,
  key TEXT NOT NULL,
  record TEXT NOT NULL,
  position INTEGER NOT NULL,
  expires REAL,
  PRIMARY KEY (kind, key)
);
CREATE INDEX records_by_position ON records (kind, position);
CREATE INDEX records_by_expiry ON records (expires) WHERE expires IS NOT NULL;

-- Revocations become records, as in revocations.py. `|| ''` makes the key text, not a list.
INSERT INTO records
  SELECT 'revocation', key, json_array(version, key || '', '', expires),
    row_number() OVER (ORDER BY version), expires
  FROM (
    SELECT json_array(tenant, subject) AS key, CAST(at * 1e6 + 0.5 AS INTEGER) AS version,
      CAST(at AS INTEGER) + 31 * 86400 AS expires
    FROM revocations
  );
DROP TABLE revocations;

-- The listings of ended sessions: see indexes.py. `place` is null until a session is indexed, so a
-- file of format 2 opens at once. `totals` also gets the kinds `cell`, `user-cell` and `indexed`.
ALTER TABLE closed ADD COLUMN place TEXT;
ALTER TABLE closed ADD COLUMN user TEXT;
CREATE INDEX ended ON closed (place) WHERE place IS NOT NULL;
CREATE INDEX ended_by_tenant ON closed (tenant, place) WHERE place IS NOT NULL;
CREATE INDEX ended_by_user ON closed (user, place) WHERE user IS NOT NULL;
CREATE INDEX ended_by_both ON closed (tenant, user, place) WHERE user IS NOT NULL;

-- Prepaid credit, in thousandths. A `label` is '' for a tenant, or '=' and a user's name.
CREATE TABLE grants (
  tenant TEXT NOT NULL,
  id TEXT NOT NULL,
  label TEXT NOT NULL,
  credits INTEGER NOT NULL,
  PRIMARY KEY (tenant, id, label, credits)
) WITHOUT ROWID;
-- `charge` is the JSON list of credits.py.
CREATE TABLE charges (session TEXT PRIMARY KEY, charge TEXT NOT NULL);
-- The sums of those two, and the highest price of any session.
CREATE TABLE balances (
  tenant TEXT NOT NULL,
  label TEXT NOT NULL,
  granted INTEGER NOT NULL,
  grants INTEGER NOT NULL,
  charged INTEGER NOT NULL,
  rate INTEGER NOT NULL,
  round_up_seconds INTEGER NOT NULL,
  PRIMARY KEY (tenant, label)
) WITHOUT ROWID;

ALTER TABLE totals ADD COLUMN surcharge INTEGER NOT NULL DEFAULT 0;  -- See totals.py.

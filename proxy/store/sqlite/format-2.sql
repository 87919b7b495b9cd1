-- Format 2. Times are Unix seconds, and sums are whole milliseconds.

CREATE TABLE slots (
  scope TEXT NOT NULL,
  holder TEXT NOT NULL,
  expires REAL NOT NULL,
  public_id TEXT,  -- Null in a reservation, as is `checked`.
  checked REAL,
  PRIMARY KEY (scope, holder)
);
CREATE INDEX slots_by_expiry ON slots (expires);
CREATE INDEX slots_by_check ON slots (scope, checked) WHERE checked IS NOT NULL;

-- count(*) would read every slot of a scope.
CREATE TABLE scopes (scope TEXT PRIMARY KEY, held INTEGER NOT NULL) WITHOUT ROWID;
CREATE TRIGGER slot_taken AFTER INSERT ON slots BEGIN
  INSERT INTO scopes VALUES (new.scope, 1) ON CONFLICT (scope) DO UPDATE SET held = held + 1;
END;
CREATE TRIGGER slot_freed AFTER DELETE ON slots BEGIN
  UPDATE scopes SET held = held - 1 WHERE scope = old.scope;
  DELETE FROM scopes WHERE scope = old.scope AND held = 0;
END;

CREATE TABLE notes (name TEXT PRIMARY KEY, text TEXT NOT NULL, expires REAL NOT NULL);
CREATE INDEX notes_by_expiry ON notes (expires);

CREATE TABLE live (
  session TEXT PRIMARY KEY,
  tenant TEXT NOT NULL,
  user TEXT,
  place TEXT NOT NULL,
  record TEXT NOT NULL,
  ending TEXT,
  owner TEXT NOT NULL,
  reader TEXT,  -- The replica of the last granted claim.
  listeners TEXT NOT NULL DEFAULT '[]',
  expires REAL NOT NULL
);
CREATE INDEX live_by_place ON live (place);
CREATE INDEX live_by_tenant ON live (tenant, place);
CREATE INDEX live_by_user ON live (user, place) WHERE user IS NOT NULL;
CREATE INDEX live_by_owner ON live (owner);
CREATE INDEX live_by_expiry ON live (expires);

-- The live sessions of each account.
CREATE TABLE running (
  tenant TEXT NOT NULL,
  period TEXT NOT NULL,
  label TEXT NOT NULL,
  live INTEGER NOT NULL,
  begun INTEGER NOT NULL,
  PRIMARY KEY (tenant, period, label)
) WITHOUT ROWID;

CREATE TABLE closed (
  session TEXT PRIMARY KEY,
  day TEXT NOT NULL,
  tenant TEXT NOT NULL,
  facts TEXT NOT NULL,
  figure TEXT NOT NULL,
  correction TEXT
);
CREATE INDEX closed_by_day ON closed (day, tenant, session);

CREATE TABLE totals (
  period TEXT NOT NULL,
  tenant TEXT NOT NULL,
  kind TEXT NOT NULL,
  label TEXT NOT NULL,
  sessions INTEGER NOT NULL,
  milliseconds INTEGER NOT NULL,
  estimates INTEGER NOT NULL,
  least INTEGER NOT NULL,
  most INTEGER NOT NULL,
  PRIMARY KEY (period, tenant, kind, label)
) WITHOUT ROWID;
CREATE INDEX totals_by_tenant ON totals (tenant, period) WHERE kind = 'all';

CREATE TABLE revocations (
  tenant TEXT NOT NULL,
  subject TEXT NOT NULL,
  at REAL NOT NULL,
  PRIMARY KEY (tenant, subject)
) WITHOUT ROWID;
CREATE INDEX revocations_by_time ON revocations (at);

CREATE TABLE messages (
  receiver TEXT NOT NULL,
  id TEXT NOT NULL,
  body TEXT NOT NULL,
  posted REAL NOT NULL,
  attempts INTEGER NOT NULL DEFAULT 0,
  due REAL NOT NULL,
  PRIMARY KEY (receiver, id)
);
CREATE INDEX messages_by_age ON messages (receiver, posted);
CREATE INDEX messages_by_due ON messages (receiver, due);

CREATE TABLE outboxes (
  receiver TEXT PRIMARY KEY,
  waiting INTEGER NOT NULL,
  dropped INTEGER NOT NULL
) WITHOUT ROWID;
CREATE TRIGGER message_posted AFTER INSERT ON messages BEGIN
  INSERT INTO outboxes VALUES (new.receiver, 1, 0)
  ON CONFLICT (receiver) DO UPDATE SET waiting = waiting + 1;
END;
CREATE TRIGGER message_gone AFTER DELETE ON messages BEGIN
  UPDATE outboxes SET waiting = waiting - 1 WHERE receiver = old.receiver;
END;

PRAGMA application_id = 1399279736;
PRAGMA user_version = 2;
BEGIN TRANSACTION;
CREATE TABLE closed (
  session TEXT PRIMARY KEY,
  day TEXT NOT NULL,
  tenant TEXT NOT NULL,
  facts TEXT NOT NULL,
  figure TEXT NOT NULL,
  correction TEXT
);
INSERT INTO "closed" VALUES('1b7f0c2d9e4a5f607182','2026-12-21','acme','["1b7f0c2d9e4a5f607182","acme","ada","video","lucy",null,1797840000]','[1797840000.25,8,20,"estimate",null,false]','[1797840000.25,12.345,12.345,"provider",null,true]');
INSERT INTO "closed" VALUES('2c8e1d3fa05b6c718293','2026-12-20','acme','["2c8e1d3fa05b6c718293","acme",null,"video","lucy",null,1797753600]','[1797753600.25,3,7.5,"estimate",null,false]',NULL);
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
INSERT INTO "live" VALUES('0603e198534b199b8637','acme','ada','017978400005000603e198534b199b8637','[["0603e198534b199b8637","acme","ada","video","lucy",null,1797840000],1797840000.5,["user:acme:ada","tenant:acme"],"sealed-0603e198534b199b8637"]','revoked','one','one','["one"]',4.9514475095778980253e+09);
CREATE TABLE messages (
  receiver TEXT NOT NULL,
  id TEXT NOT NULL,
  body TEXT NOT NULL,
  posted REAL NOT NULL,
  attempts INTEGER NOT NULL DEFAULT 0,
  due REAL NOT NULL,
  PRIMARY KEY (receiver, id)
);
INSERT INTO "messages" VALUES('hooks','msg_1','{"type":"session.ended"}',1.79784750957910060883e+09,1,1.79784750958015251162e+09);
CREATE TABLE notes (name TEXT PRIMARY KEY, text TEXT NOT NULL, expires REAL NOT NULL);
INSERT INTO "notes" VALUES('backlog:0603e198534b199b8637','backlog',4.95144750957877731326e+09);
INSERT INTO "notes" VALUES('once:threshold','',4.95144750958024501812e+09);
INSERT INTO "notes" VALUES('replay:key','text',4.95144750958040809644e+09);
CREATE TABLE outboxes (
  receiver TEXT PRIMARY KEY,
  waiting INTEGER NOT NULL,
  dropped INTEGER NOT NULL
) WITHOUT ROWID;
INSERT INTO "outboxes" VALUES('hooks',1,0);
CREATE TABLE revocations (
  tenant TEXT NOT NULL,
  subject TEXT NOT NULL,
  at REAL NOT NULL,
  PRIMARY KEY (tenant, subject)
) WITHOUT ROWID;
INSERT INTO "revocations" VALUES('acme','user:bob',4951440000.0);
CREATE TABLE running (
  tenant TEXT NOT NULL,
  period TEXT NOT NULL,
  label TEXT NOT NULL,
  live INTEGER NOT NULL,
  begun INTEGER NOT NULL,
  PRIMARY KEY (tenant, period, label)
) WITHOUT ROWID;
INSERT INTO "running" VALUES('acme','2026-12','',1,1756800500);
INSERT INTO "running" VALUES('acme','2026-12','=ada',1,1756800500);
INSERT INTO "running" VALUES('acme','2026-12-21','',1,1756800500);
INSERT INTO "running" VALUES('acme','2026-12-21','=ada',1,1756800500);
CREATE TABLE scopes (scope TEXT PRIMARY KEY, held INTEGER NOT NULL) WITHOUT ROWID;
INSERT INTO "scopes" VALUES('tenant:acme',1);
INSERT INTO "scopes" VALUES('user:acme:ada',1);
CREATE TABLE slots (
  scope TEXT NOT NULL,
  holder TEXT NOT NULL,
  expires REAL NOT NULL,
  public_id TEXT,  -- Null in a reservation, as is `checked`.
  checked REAL,
  PRIMARY KEY (scope, holder)
);
INSERT INTO "slots" VALUES('user:acme:ada','0603e198534b199b8637',4.9514475095778980253e+09,'public-id',1.79784750957810783382e+09);
INSERT INTO "slots" VALUES('tenant:acme','0603e198534b199b8637',4.9514475095778980253e+09,'public-id',1.79784750957810783382e+09);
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
INSERT INTO "totals" VALUES('2026-12','acme','all','',1,12345,1,3000,7500);
INSERT INTO "totals" VALUES('2026-12','acme','model','=lucy',1,12345,1,3000,7500);
INSERT INTO "totals" VALUES('2026-12','acme','user','',0,0,1,3000,7500);
INSERT INTO "totals" VALUES('2026-12','acme','user','=ada',1,12345,0,0,0);
INSERT INTO "totals" VALUES('2026-12-20','acme','all','',0,0,1,3000,7500);
INSERT INTO "totals" VALUES('2026-12-20','acme','model','=lucy',0,0,1,3000,7500);
INSERT INTO "totals" VALUES('2026-12-20','acme','user','',0,0,1,3000,7500);
INSERT INTO "totals" VALUES('2026-12-21','acme','all','',1,12345,0,0,0);
INSERT INTO "totals" VALUES('2026-12-21','acme','model','=lucy',1,12345,0,0,0);
INSERT INTO "totals" VALUES('2026-12-21','acme','user','=ada',1,12345,0,0,0);
CREATE INDEX slots_by_expiry ON slots (expires);
CREATE INDEX slots_by_check ON slots (scope, checked) WHERE checked IS NOT NULL;
CREATE TRIGGER slot_taken AFTER INSERT ON slots BEGIN
  INSERT INTO scopes VALUES (new.scope, 1) ON CONFLICT (scope) DO UPDATE SET held = held + 1;
END;
CREATE TRIGGER slot_freed AFTER DELETE ON slots BEGIN
  UPDATE scopes SET held = held - 1 WHERE scope = old.scope;
  DELETE FROM scopes WHERE scope = old.scope AND held = 0;
END;
CREATE INDEX notes_by_expiry ON notes (expires);
CREATE INDEX live_by_place ON live (place);
CREATE INDEX live_by_tenant ON live (tenant, place);
CREATE INDEX live_by_user ON live (user, place) WHERE user IS NOT NULL;
CREATE INDEX live_by_owner ON live (owner);
CREATE INDEX live_by_expiry ON live (expires);
CREATE INDEX closed_by_day ON closed (day, tenant, session);
CREATE INDEX totals_by_tenant ON totals (tenant, period) WHERE kind = 'all';
CREATE INDEX revocations_by_time ON revocations (at);
CREATE INDEX messages_by_age ON messages (receiver, posted);
CREATE INDEX messages_by_due ON messages (receiver, due);
CREATE TRIGGER message_posted AFTER INSERT ON messages BEGIN
  INSERT INTO outboxes VALUES (new.receiver, 1, 0)
  ON CONFLICT (receiver) DO UPDATE SET waiting = waiting + 1;
END;
CREATE TRIGGER message_gone AFTER DELETE ON messages BEGIN
  UPDATE outboxes SET waiting = waiting - 1 WHERE receiver = old.receiver;
END;
COMMIT;

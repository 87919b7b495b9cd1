PRAGMA application_id = 1399279736;
PRAGMA user_version = 3;
BEGIN TRANSACTION;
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
INSERT INTO "balances" VALUES('acme','',100000,1,37500,0,0);
CREATE TABLE charges (session TEXT PRIMARY KEY, charge TEXT NOT NULL);
INSERT INTO "charges" VALUES('3d9f2e40b16c7d8293a4','["acme",[null],37500,1,12500]');
CREATE TABLE closed (
  session TEXT PRIMARY KEY,
  day TEXT NOT NULL,
  tenant TEXT NOT NULL,
  facts TEXT NOT NULL,
  figure TEXT NOT NULL,
  correction TEXT
, more TEXT, place TEXT, user TEXT);
INSERT INTO "closed" VALUES('1b7f0c2d9e4a5f607182','2026-12-21','acme','["1b7f0c2d9e4a5f607182","acme","ada","video","lucy",null,1797840000]','[1797840000.25,10,10,"provider",null,false]','[1797840000.25,21,21,"provider",null,false]','{"figures":[{"figure":[1797840000.25,10,10,"provider",null,false],"stamp":1797840100000,"unwatched":0},{"figure":[1797840000.25,20,20,"provider",null,false],"stamp":1797840101000,"unwatched":0},{"figure":[1797840000.25,21,21,"provider",null,false],"stamp":1797840102000,"unwatched":0}]}','20261221288001b7f0c2d9e4a5f607182','ada');
INSERT INTO "closed" VALUES('2c8e1d3fa05b6c718293','2026-12-21','acme','["2c8e1d3fa05b6c718293","acme","ada","video","lucy",null,1797840000]','[1797840000.25,3,60,"estimate",null,false]',NULL,'{"figures":[{"figure":[1797840000.25,3,60,"estimate",null,false],"stamp":1798112984874,"unwatched":50}]}','20261221288002c8e1d3fa05b6c718293','ada');
INSERT INTO "closed" VALUES('3d9f2e40b16c7d8293a4','2026-12-21','acme','["3d9f2e40b16c7d8293a4","acme","eve","video","lucy",null,1797840000]','[1797840000.25,12.5,12.5,"provider",null,false]',NULL,'{"figures":[{"figure":[1797840000.25,12.5,12.5,"provider",null,false],"stamp":1798112984880,"unwatched":0}],"terms":{"rate":3000,"round_up_seconds":0,"prepaid":["tenant"],"reference":"order-1","is_guess":false},"surcharge":25000,"error":"overloaded"}','20261221288003d9f2e40b16c7d8293a4','eve');
CREATE TABLE grants (
  tenant TEXT NOT NULL,
  id TEXT NOT NULL,
  label TEXT NOT NULL,
  credits INTEGER NOT NULL,
  PRIMARY KEY (tenant, id, label, credits)
) WITHOUT ROWID;
INSERT INTO "grants" VALUES('acme','invoice-1','',100000);
CREATE TABLE heartbeats (replica TEXT PRIMARY KEY, seen INTEGER NOT NULL) WITHOUT ROWID;
INSERT INTO "heartbeats" VALUES('one',1798112984871);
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
, more TEXT, total INTEGER NOT NULL DEFAULT 0, paused INTEGER);
INSERT INTO "live" VALUES('0603e198534b199b8637','acme','ada','017978400005000603e198534b199b8637','[["0603e198534b199b8637","acme","ada","video","lucy",null,1797840000],1797840000.5,["user:acme:ada","tenant:acme"],"sealed-0603e198534b199b8637"]',NULL,'one',NULL,'[]',4.95171298487325286857e+09,'{"cap":90}',40250,1797840045000);
CREATE TABLE messages (
  receiver TEXT NOT NULL,
  id TEXT NOT NULL,
  body TEXT NOT NULL,
  posted REAL NOT NULL,
  attempts INTEGER NOT NULL DEFAULT 0,
  due REAL NOT NULL,
  PRIMARY KEY (receiver, id)
);
INSERT INTO "messages" VALUES('hooks','msg_1','{"type":"session.ended"}',1.79811298488172578808e+09,0,1.79811298488172578808e+09);
CREATE TABLE notes (name TEXT PRIMARY KEY, text TEXT NOT NULL, expires REAL NOT NULL);
INSERT INTO "notes" VALUES('once:threshold','',4.95171298488169670101e+09);
CREATE TABLE outboxes (
  receiver TEXT PRIMARY KEY,
  waiting INTEGER NOT NULL,
  dropped INTEGER NOT NULL
) WITHOUT ROWID;
INSERT INTO "outboxes" VALUES('hooks',1,0);
CREATE TABLE records (
  kind TEXT NOT NULL,
  key TEXT NOT NULL,
  record TEXT NOT NULL,
  position INTEGER NOT NULL,
  expires REAL,
  PRIMARY KEY (kind, key)
);
INSERT INTO "records" VALUES('revocation','["acme","user:bob"]','[4951440000000000,"[\"acme\",\"user:bob\"]","",4954118400]',1798112984874785,4954118400.0);
INSERT INTO "records" VALUES('unended','kept','[1,"kept","text",null]',1798112984874928,NULL);
INSERT INTO "records" VALUES('unended','removed','[2,"removed",null,4951440000]',1798112984874929,4951440000.0);
INSERT INTO "records" VALUES('tenant','globex/settings','[1797840000000000,"globex/settings","{\"v\":1,\"settings\":{\"limits\":{\"prepaid\":true}}}",null]',1798112984881540,NULL);
INSERT INTO "records" VALUES('tenant','globex/key/sha256:abababababababababababababababababababababababababababababababab','[1797840000000000,"globex/key/sha256:abababababababababababababababababababababababababababababababab","{\"v\":1}",null]',1798112984881541,NULL);
INSERT INTO "records" VALUES('tenant','initech/deleted','[1797840000000000,"initech/deleted",null,null]',1798112984881542,NULL);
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
INSERT INTO "slots" VALUES('user:acme:ada','0603e198534b199b8637',4.95171298487325286857e+09,'public-id',1.79811298487345123291e+09);
INSERT INTO "slots" VALUES('tenant:acme','0603e198534b199b8637',4.95171298487325286857e+09,'public-id',1.79811298487345123291e+09);
CREATE TABLE totals (
  period TEXT NOT NULL,
  tenant TEXT NOT NULL,
  kind TEXT NOT NULL,
  label TEXT NOT NULL,
  sessions INTEGER NOT NULL,
  milliseconds INTEGER NOT NULL,
  estimates INTEGER NOT NULL,
  least INTEGER NOT NULL,
  most INTEGER NOT NULL, unwatched INTEGER NOT NULL DEFAULT 0, surcharge INTEGER NOT NULL DEFAULT 0,
  PRIMARY KEY (period, tenant, kind, label)
) WITHOUT ROWID;
INSERT INTO "totals" VALUES('2026-12','acme','all','',2,33500,1,3000,60000,50000,25000);
INSERT INTO "totals" VALUES('2026-12','acme','cell','["video","lucy",null]',2,33500,1,3000,60000,50000,25000);
INSERT INTO "totals" VALUES('2026-12','acme','indexed','',2,33500,1,3000,60000,50000,25000);
INSERT INTO "totals" VALUES('2026-12','acme','model','=lucy',2,33500,1,3000,60000,50000,25000);
INSERT INTO "totals" VALUES('2026-12','acme','user','=ada',1,21000,1,3000,60000,50000,0);
INSERT INTO "totals" VALUES('2026-12','acme','user','=eve',1,12500,0,0,0,0,25000);
INSERT INTO "totals" VALUES('2026-12','acme','user-cell','["ada","video","lucy",null]',1,21000,1,3000,60000,50000,0);
INSERT INTO "totals" VALUES('2026-12','acme','user-cell','["eve","video","lucy",null]',1,12500,0,0,0,0,25000);
INSERT INTO "totals" VALUES('2026-12-21','acme','all','',2,33500,1,3000,60000,50000,25000);
INSERT INTO "totals" VALUES('2026-12-21','acme','cell','["video","lucy",null]',2,33500,1,3000,60000,50000,25000);
INSERT INTO "totals" VALUES('2026-12-21','acme','indexed','',2,33500,1,3000,60000,50000,25000);
INSERT INTO "totals" VALUES('2026-12-21','acme','model','=lucy',2,33500,1,3000,60000,50000,25000);
INSERT INTO "totals" VALUES('2026-12-21','acme','user','=ada',1,21000,1,3000,60000,50000,0);
INSERT INTO "totals" VALUES('2026-12-21','acme','user','=eve',1,12500,0,0,0,0,25000);
INSERT INTO "totals" VALUES('2026-12-21','acme','user-cell','["ada","video","lucy",null]',1,21000,1,3000,60000,50000,0);
INSERT INTO "totals" VALUES('2026-12-21','acme','user-cell','["eve","video","lucy",null]',1,12500,0,0,0,0,25000);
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
CREATE INDEX messages_by_age ON messages (receiver, posted);
CREATE INDEX messages_by_due ON messages (receiver, due);
CREATE TRIGGER message_posted AFTER INSERT ON messages BEGIN
  INSERT INTO outboxes VALUES (new.receiver, 1, 0)
  ON CONFLICT (receiver) DO UPDATE SET waiting = waiting + 1;
END;
CREATE TRIGGER message_gone AFTER DELETE ON messages BEGIN
  UPDATE outboxes SET waiting = waiting - 1 WHERE receiver = old.receiver;
END;
CREATE INDEX records_by_position ON records (kind, position);
CREATE INDEX records_by_expiry ON records (expires) WHERE expires IS NOT NULL;
CREATE INDEX ended ON closed (place) WHERE place IS NOT NULL;
CREATE INDEX ended_by_tenant ON closed (tenant, place) WHERE place IS NOT NULL;
CREATE INDEX ended_by_user ON closed (user, place) WHERE user IS NOT NULL;
CREATE INDEX ended_by_both ON closed (tenant, user, place) WHERE user IS NOT NULL;
COMMIT;

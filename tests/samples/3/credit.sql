INSERT INTO "balances" VALUES('acme','',0,0,6660,333,10);
INSERT INTO "balances" VALUES('acme','=zoë',180500,1,6660,333,10);
INSERT INTO "charges" VALUES('93cd2072d1a05eac117c','["acme",[null,"zoë"],6660,1,14381]');
INSERT INTO "grants" VALUES('acme','pay_1','=zoë',180500);

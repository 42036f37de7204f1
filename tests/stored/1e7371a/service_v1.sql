BEGIN TRANSACTION;
CREATE TABLE prices (
        kind TEXT, start_s INTEGER, end_s INTEGER NOT NULL, price REAL NOT NULL,
        PRIMARY KEY (kind, start_s)
    ) WITHOUT ROWID;
INSERT INTO "prices" VALUES('day-ahead',1749603600,1749607200,28.25);
INSERT INTO "prices" VALUES('real-time',1749603600,1749604500,31.5);
INSERT INTO "prices" VALUES('reserve-down',1749603600,1749607200,2.75);
INSERT INTO "prices" VALUES('reserve-up',1749603600,1749607200,4.5);
CREATE TABLE profiles (
        charger TEXT, connector INTEGER, kw REAL, until_s REAL, PRIMARY KEY (charger, connector)
    );
INSERT INTO "profiles" VALUES('garage',1,7.36,1749605400.0);
CREATE TABLE sessions (
        id TEXT PRIMARY KEY, arrival_s REAL, departure_s REAL, energy_kwh REAL, max_kw REAL,
        charge_now INTEGER, metered_kwh REAL, metered_s REAL, assumed_kwh REAL, ended_s REAL,
        charger TEXT, connector INTEGER, "transaction" TEXT, register_kwh REAL, driver TEXT
    );
INSERT INTO "sessions" VALUES('garage.1.1749603600.1000000',1749603600.0,1749643200.0,20.0,7.36,0,1.22699999999997544364e+00,1749604200.0,-1.22666666666666657192e+00,NULL,'garage',1,'3',1000.0,NULL);
INSERT INTO "sessions" VALUES('ended',1749603600.0,1749639600.0,20.0,7.0,0,0.0,NULL,1.16666666666666651863e+00,1749604200.0,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "sessions" VALUES('open',1749603600.0,1749639600.0,24.0,7.0,1,1.25,1749604200.0,0.0,NULL,NULL,NULL,NULL,NULL,NULL);
CREATE INDEX sessions_by_arrival ON sessions (arrival_s);
CREATE INDEX sessions_by_transaction ON sessions (charger, "transaction");
CREATE INDEX sessions_open ON sessions (ended_s) WHERE ended_s IS NULL;
COMMIT;
PRAGMA user_version=1;

BEGIN TRANSACTION;
CREATE TABLE prices (
        kind TEXT, start_s INTEGER, end_s INTEGER NOT NULL, price REAL NOT NULL,
        PRIMARY KEY (kind, start_s)
    ) WITHOUT ROWID;
INSERT INTO "prices" VALUES('real-time',0,900,31.5);
CREATE TABLE profiles (
        charger TEXT, connector INTEGER, kw REAL, until_s REAL, PRIMARY KEY (charger, connector)
    );
INSERT INTO "profiles" VALUES('c',1,3.5,60.0);
CREATE TABLE sessions (
        id TEXT PRIMARY KEY, arrival_s REAL, departure_s REAL, energy_kwh REAL, max_kw REAL,
        charge_now INTEGER, metered_kwh REAL, metered_s REAL, assumed_kwh REAL, ended_s REAL,
        charger TEXT, connector INTEGER, "transaction" TEXT, register_kwh REAL, driver TEXT
    );
INSERT INTO "sessions" VALUES('a',1.0,9.0,20.0,7.0,1,3.0,2.0,0.5,NULL,'c',1,'5',100.0,'van');
CREATE INDEX sessions_by_arrival ON sessions (arrival_s);
CREATE INDEX sessions_by_transaction ON sessions (charger, "transaction");
CREATE INDEX sessions_open ON sessions (ended_s) WHERE ended_s IS NULL;
COMMIT;
PRAGMA user_version=1;

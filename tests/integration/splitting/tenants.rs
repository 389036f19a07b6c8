//! A multi-tenant schema as an application would have it, and the calls that these tests share.

use crate::harness::{Api, Cluster, Engine};
use serde_json::{Value, json};

pub const POSTGRES: &str = "
CREATE TYPE plan AS ENUM ('free', 'paid');
CREATE TABLE countries (code char(2) PRIMARY KEY, name text NOT NULL);
CREATE TABLE settings (id serial PRIMARY KEY, name text);
CREATE TABLE tenants (id serial PRIMARY KEY, slug text NOT NULL UNIQUE, plan plan NOT NULL DEFAULT 'free',
    country char(2) REFERENCES countries, owner_id integer);
CREATE TABLE users (id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY, tenant_id integer NOT NULL REFERENCES tenants,
    email text NOT NULL UNIQUE, edits integer NOT NULL DEFAULT 0);
ALTER TABLE tenants ADD FOREIGN KEY (owner_id) REFERENCES users;
CREATE TABLE notes (id bigserial PRIMARY KEY, tenant_id integer NOT NULL REFERENCES tenants,
    user_id integer REFERENCES users, parent_id bigint REFERENCES notes ON DELETE CASCADE, body text);
CREATE TABLE audit (id bigserial PRIMARY KEY, tenant_id integer NOT NULL, what text);
CREATE TABLE visits (tenant_id integer NOT NULL, day date NOT NULL) PARTITION BY RANGE (day);
CREATE TABLE visits_2026 PARTITION OF visits FOR VALUES FROM ('2026-01-01') TO ('2027-01-01');
CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.edits := NEW.edits + 1; RETURN NEW; END $$;
CREATE TRIGGER touch BEFORE INSERT OR UPDATE ON users FOR EACH ROW EXECUTE FUNCTION touch();
CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS
    $$ BEGIN INSERT INTO audit (tenant_id, what) VALUES (NEW.tenant_id, NEW.body); RETURN NULL; END $$;
CREATE TRIGGER audit AFTER INSERT ON notes FOR EACH ROW EXECUTE FUNCTION audit();
CREATE VIEW signed AS SELECT n.tenant_id, n.body, u.email FROM notes n JOIN users u ON u.id = n.user_id AND u.tenant_id = n.tenant_id";

pub const MARIADB: &str = "
CREATE TABLE countries (code char(2) PRIMARY KEY, name text NOT NULL);
CREATE TABLE settings (id int AUTO_INCREMENT PRIMARY KEY, name text COMMENT 'it''s \\\\ fine');
CREATE TABLE tenants (id int AUTO_INCREMENT PRIMARY KEY, slug varchar(40) NOT NULL UNIQUE,
    plan enum('free', 'paid') NOT NULL DEFAULT 'free', country char(2) REFERENCES countries (code), owner_id int);
CREATE TABLE users (id int AUTO_INCREMENT PRIMARY KEY, tenant_id int NOT NULL REFERENCES tenants (id),
    email varchar(80) NOT NULL UNIQUE, edits int NOT NULL DEFAULT 0);
ALTER TABLE tenants ADD FOREIGN KEY (owner_id) REFERENCES users (id);
CREATE TABLE notes (id bigint AUTO_INCREMENT PRIMARY KEY, tenant_id int NOT NULL REFERENCES tenants (id),
    user_id int REFERENCES users (id), parent_id bigint REFERENCES notes (id) ON DELETE CASCADE, body text);
CREATE TABLE audit (id bigint AUTO_INCREMENT PRIMARY KEY, tenant_id int NOT NULL, what text);
CREATE TABLE visits (tenant_id int NOT NULL, day date NOT NULL);
CREATE TRIGGER touch BEFORE INSERT ON users FOR EACH ROW SET NEW.edits = NEW.edits + 1;
CREATE TRIGGER touch_again BEFORE INSERT ON users FOR EACH ROW SET NEW.edits = NEW.edits * 10;
CREATE TRIGGER audit AFTER INSERT ON notes FOR EACH ROW BEGIN INSERT INTO audit (tenant_id, what) VALUES (NEW.tenant_id, NEW.body); END;
CREATE VIEW signed AS SELECT n.tenant_id, n.body, u.email FROM notes n JOIN users u ON u.id = n.user_id AND u.tenant_id = n.tenant_id";

pub fn schema(engine: Engine) -> &'static str {
    if engine == Engine::Postgres { POSTGRES } else { MARIADB }
}

/// The schema's config, with its tenants on these shards.
pub fn config(shards: &str) -> String {
    format!(
        "placements.tenants = {{ key = 'tenant_id', strategy = 'hash', shards = [{shards}] }}
         tables.countries = {{ replicated = true, shards = [{shards}] }}
         tables.tenants = {{ placement = 'tenants', key = 'id', unique = ['slug'] }}
         tables.users = {{ placement = 'tenants', unique = ['email'] }}
         tables.notes.placement = 'tenants'
         tables.audit.placement = 'tenants'
         tables.visits.placement = 'tenants'
        "
    )
}

/// The table `t`, whose rows are on the shard that their `tenant` gives by `modulo`.
pub fn by_tenant(more: &str) -> String {
    format!("tables.t = {{ key = 'tenant', strategy = 'modulo'{more} }}\n")
}

/// A primary key that the engine numbers.
pub fn counted(engine: Engine) -> &'static str {
    match engine {
        Engine::Postgres => "serial PRIMARY KEY",
        Engine::Sqlite => "INTEGER PRIMARY KEY",
        _ => "int AUTO_INCREMENT PRIMARY KEY",
    }
}

impl Api {
    /// Runs a write that must commit, and gives the rows that it returns.
    pub async fn write(&self, sql: &str) -> Value {
        self.sql(sql, json!([])).await.ok()["results"][0]["rows"].take()
    }

    /// Gives a dry run's obstacles and its warnings, each as one text.
    pub async fn survey(&self, table: &str) -> (String, String) {
        let survey = self.rebalance(table, json!({"dry_run": true})).await.ok()["survey"].take();
        (survey["obstacles"].to_string(), survey["warnings"].to_string())
    }
}

impl Cluster {
    /// Gives the rows of all the shards, sorted.
    pub async fn everywhere(&self, sql: &str) -> Vec<String> {
        let mut rows = self.on_every_shard(sql).await.concat();
        rows.sort();
        rows
    }
}

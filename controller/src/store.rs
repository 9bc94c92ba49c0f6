//! Keeps configurations, orders, plans and events in SQLite.
//!
//! The format's version is SQLite's `user_version`. To change the format, append a migration.

use std::path::Path;

use anyhow::{Context, Result, bail};
use chainweir_common::plan::{Moment, Plan, Reason};
use rusqlite::{Connection, OptionalExtension, Transaction, params};
use serde::de::DeserializeOwned;

use crate::api::Event;
use crate::orders::Orders;

/// "chwr", in SQLite's `application_id`.
const APPLICATION: i64 = 0x6368_7772;
const KEPT_CONFIGURATIONS: i64 = 100;
const KEPT_PLANS: i64 = 200;
const KEPT_EVENTS: i64 = 10_000;

/// The nth entry leads from version n to version n + 1.
const MIGRATIONS: [&str; 1] = ["
    CREATE TABLE configurations (id INTEGER PRIMARY KEY, time REAL NOT NULL, text TEXT NOT NULL);
    CREATE TABLE orders (id INTEGER PRIMARY KEY CHECK (id = 1), json TEXT NOT NULL);
    CREATE TABLE plans (id INTEGER PRIMARY KEY, time REAL NOT NULL, json TEXT NOT NULL);
    CREATE TABLE events (id INTEGER PRIMARY KEY, time REAL NOT NULL, subject TEXT NOT NULL, text TEXT NOT NULL);
"];

pub struct Store(Connection);

impl Store {
    pub fn open(path: &Path) -> Result<Self> {
        Self::migrate(path).with_context(|| format!("cannot open the store {}", path.display()))
    }

    fn migrate(path: &Path) -> Result<Self> {
        let mut connection = Connection::open(path)?;
        let number = |query| connection.query_row(query, [], |row| row.get::<_, i64>(0));
        let (application, version) = (number("PRAGMA application_id")?, number("PRAGMA user_version")?);
        if application != APPLICATION && number("SELECT count(*) FROM sqlite_schema")? > 0 {
            bail!("it belongs to another program; name another folder with --state-dir");
        }
        let Some(pending) = usize::try_from(version).ok().and_then(|version| MIGRATIONS.get(version..))
        else {
            bail!(
                "it has format {version}, and this release reads up to {}; run the release that wrote it",
                MIGRATIONS.len()
            );
        };
        connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")?;
        let transaction = connection.transaction()?;
        for migration in pending {
            transaction.execute_batch(migration)?;
        }
        transaction.pragma_update(None, "application_id", APPLICATION)?;
        transaction.pragma_update(None, "user_version", MIGRATIONS.len() as i64)?;
        transaction.commit()?;
        Ok(Self(connection))
    }

    /// Keeps `text`, unless it is the latest configuration already.
    pub fn save_configuration(&mut self, now: Moment, text: &str) -> Result<()> {
        if self.latest("SELECT text FROM configurations ORDER BY id DESC LIMIT 1")?.as_deref() == Some(text) {
            return Ok(());
        }
        self.write(now, &[], |transaction| {
            transaction.execute(
                "INSERT INTO configurations (time, text) VALUES (?1, ?2)",
                params![now.as_secs_f64(), text],
            )?;
            prune(transaction, "configurations", KEPT_CONFIGURATIONS)
        })
    }

    pub fn orders(&self) -> Result<Option<Orders>> {
        self.latest_json("SELECT json FROM orders")
    }

    pub fn save_orders(&mut self, now: Moment, orders: &Orders, events: &[Reason]) -> Result<()> {
        self.write(now, events, |transaction| {
            transaction
                .execute("INSERT OR REPLACE INTO orders VALUES (1, ?1)", [serde_json::to_string(orders)?])?;
            Ok(())
        })
    }

    pub fn plan(&self) -> Result<Option<Plan>> {
        self.latest_json("SELECT json FROM plans ORDER BY id DESC LIMIT 1")
    }

    /// Keeps a plan, and its reasons as events.
    pub fn save_plan(&mut self, now: Moment, plan: &Plan) -> Result<()> {
        self.write(now, &plan.reasons, |transaction| {
            let row = params![i64::try_from(plan.number)?, now.as_secs_f64(), serde_json::to_string(plan)?];
            transaction.execute("INSERT INTO plans VALUES (?1, ?2, ?3)", row)?;
            prune(transaction, "plans", KEPT_PLANS)
        })
    }

    pub fn save_events(&mut self, now: Moment, events: &[Reason]) -> Result<()> {
        self.write(now, events, |_| Ok(()))
    }

    /// The latest `count` events, the oldest first.
    pub fn events(&self, count: u32) -> Result<Vec<Event>> {
        let query = "SELECT * FROM (SELECT id, time, subject, text FROM events ORDER BY id DESC LIMIT ?1) ORDER BY id";
        let mut statement = self.0.prepare_cached(query)?;
        let events = statement.query_map([count], |row| {
            Ok(Event { id: row.get(0)?, time: row.get(1)?, subject: row.get(2)?, text: row.get(3)? })
        })?;
        Ok(events.collect::<Result<_, _>>()?)
    }

    fn latest(&self, query: &str) -> Result<Option<String>> {
        self.0.query_row(query, [], |row| row.get(0)).optional().context("cannot read the store")
    }

    fn latest_json<T: DeserializeOwned>(&self, query: &str) -> Result<Option<T>> {
        self.latest(query)?
            .map(|json| serde_json::from_str(&json).context("the store is damaged"))
            .transpose()
    }

    /// Makes a change and records its events, all or nothing.
    fn write(
        &mut self,
        now: Moment,
        events: &[Reason],
        change: impl FnOnce(&Transaction<'_>) -> Result<()>,
    ) -> Result<()> {
        let events = || events.iter().filter(|event| !event.minor);
        let attempt = || {
            let transaction = self.0.transaction()?;
            change(&transaction)?;
            for event in events() {
                let row = params![now.as_secs_f64(), event.subject, event.text];
                transaction.execute("INSERT INTO events (time, subject, text) VALUES (?1, ?2, ?3)", row)?;
            }
            prune(&transaction, "events", KEPT_EVENTS)?;
            anyhow::Ok(transaction.commit()?)
        };
        attempt().context("cannot write to the store")
    }
}

fn prune(transaction: &Transaction<'_>, table: &str, kept: i64) -> Result<()> {
    transaction
        .execute(&format!("DELETE FROM {table} WHERE id <= (SELECT max(id) FROM {table}) - ?1"), [kept])?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::planner::tests::World;

    #[test]
    fn what_was_saved_is_there_after_a_restart_and_history_is_bounded() {
        let folder = tempfile::tempdir().unwrap();
        let (path, world) = (folder.path().join("store"), World::started(""));
        let mut store = Store::open(&path).unwrap();
        store.0.execute_batch("PRAGMA synchronous = OFF").unwrap();
        store.save_orders(world.now, &world.orders, &[]).unwrap();
        for number in 1..=250 {
            store.save_plan(world.now, &Plan { number, ..world.plan.clone() }).unwrap();
        }
        drop(store);

        let store = Store::open(&path).unwrap();
        assert_eq!(store.orders().unwrap(), Some(world.orders));
        assert_eq!(store.plan().unwrap(), Some(Plan { number: 250, ..world.plan }));
        assert_eq!(store.0.query_row("SELECT count(*) FROM plans", [], |row| row.get(0)), Ok(200));
        assert!(store.events(1).unwrap()[0].text.starts_with("is ready on"));
    }

    #[test]
    fn a_newer_foreign_or_damaged_file_is_refused_and_left_as_it_is() {
        let folder = tempfile::tempdir().unwrap();
        let [newer, foreign, damaged] = ["newer", "foreign", "damaged"].map(|name| folder.path().join(name));
        Store::open(&newer).unwrap().0.execute_batch("PRAGMA user_version = 99").unwrap();
        Connection::open(&foreign).unwrap().execute_batch("CREATE TABLE plans (x)").unwrap();
        std::fs::write(&damaged, "not a database".repeat(99)).unwrap();
        for (path, words) in [(newer, "format 99"), (foreign, "another program"), (damaged, "not a database")]
        {
            let before = std::fs::read(&path).unwrap();
            let refusal = format!("{:#}", Store::open(&path).err().unwrap());
            assert!(refusal.contains(words), "{refusal}");
            assert_eq!(std::fs::read(&path).unwrap(), before);
        }
    }
}

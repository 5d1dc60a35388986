use std::collections::BTreeMap;

use axep_certs::{Identity, Role};
use axep_core::fixture::{TestNetwork, signed_version};
use axep_core::object::{Record, SignedRecord, format_rfc3339};
use axep_store::{LogAppend, LogOrigin, Store};
use rand::{RngExt, SeedableRng};

use super::*;

/// The first second of 2100. Later dates than the clock's are kept, so a test can choose them.
const FUTURE: i64 = 4_102_444_800;

const RECORDS: &str = "verb=ListRecords&metadataPrefix=oai_dc";

struct Fixture {
    store: Store,
    provider: Provider,
    studio: Identity,
    _dir: tempfile::TempDir,
}

/// The text of each element with this name.
fn all<'a>(xml: &'a str, name: &str) -> Vec<&'a str> {
    let parts = xml.split(&format!("<{name}>")).collect::<Vec<_>>();
    parts[1..].iter().map(|rest| rest.split_once(&format!("</{name}>")).unwrap().0).collect()
}

fn error(xml: &str) -> &str {
    xml.split_once("<error code=\"").map_or("", |(_, rest)| rest.split_once('"').unwrap().0)
}

/// The title of each object by its identifier.
type Mirror = BTreeMap<String, String>;

fn apply(page: &str, mirror: &mut Mirror) {
    for record in all(page, "record") {
        let identifier = all(record, "identifier")[0].to_owned();
        match all(record, "dc:title").pop() {
            Some(title) => drop(mirror.insert(identifier, title.to_owned())),
            None => {
                assert!(record.contains("status=\"deleted\""), "{record}");
                mirror.remove(&identifier);
            }
        }
    }
}

impl Fixture {
    async fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(&dir.path().join("db")).await.unwrap();
        let repository = Repository { name: "a & b".into(), email: "a@b.example".into() };
        let provider = Provider::open(store.clone(), repository).await.unwrap();
        let studio = TestNetwork::new().member("studio", Role::Leaf);
        Self { store, provider, studio, _dir: dir }
    }

    fn record(&self, title: &str, number: u32) -> Record {
        signed_version(&self.studio, title, number).record
    }

    async fn take(&self, records: impl IntoIterator<Item = Record>) {
        let sign = |record| SignedRecord::sign(record, &self.studio).unwrap();
        let entries = &Vec::from_iter((1..).zip(records.into_iter().map(sign)));
        let member = "studio";
        let keeping = LogOrigin::Leased(7);
        let quota = 9999;
        let batch =
            LogAppend { member, log: 1, origin: keeping, after: 0, entries, quota, contents: &[] };
        self.store.append(batch).await.unwrap();
    }

    async fn ask(&self, reader: Option<&str>, query: &str) -> String {
        let arguments = url::form_urlencoded::parse(query.as_bytes()).into_owned().collect();
        self.provider.respond(reader, "http://hub/oai".into(), arguments).await.unwrap()
    }

    async fn page_after(&self, page: &str) -> String {
        let token = all(page, "resumptionToken")[0];
        self.ask(Some("a"), &format!("verb=ListRecords&resumptionToken={token}")).await
    }
}

#[tokio::test]
async fn a_harvester_that_asks_only_for_changes_has_just_what_it_may_see_whatever_happens() {
    let fixture = Fixture::new().await;
    let mut random = rand::rngs::StdRng::seed_from_u64(7);
    let mut held = BTreeMap::<String, Record>::new();
    let mut harvesters = [None, Some("a"), Some("b_"), Some("bb")]
        .map(|reader| (reader, Mirror::new(), String::new(), Vec::new()));
    for step in 1..=200 {
        let mut record = fixture.record(&random.random_range(0..4).to_string(), step);
        let identifier = request::identifier(&record.key());
        record.metadata.remove("title");
        record.metadata.add("title", &step.to_string()).unwrap();
        match random.random_range(0..12) {
            0 => {
                fixture.store.end_lease("studio", &[]).await.unwrap();
                held.clear();
            }
            1 => {
                fixture.store.erase_log("studio").await.unwrap();
                held.clear();
            }
            2 | 3 => {
                fixture.take([Record { withdrawn: true, ..record }]).await;
                held.remove(&identifier);
            }
            audience => {
                let to: &[&str] = [&[][..], &["a"], &["a", "bb"], &[]][audience % 4];
                record.restrict(to.iter().map(|name| name.to_string()).collect());
                record.open = audience % 4 == 0;
                fixture.take([record.clone()]).await;
                held.insert(identifier, record);
            }
        }
        if random.random_bool(0.7) {
            fixture.store.assign_datestamps(FUTURE + i64::from(step)).await.unwrap();
        }
        for (reader, mirror, from, allowed) in &mut harvesters {
            let may_see =
                |record: &Record| reader.map_or(record.open, |name| record.is_visible_to(name));
            let seen = held.iter().filter(|(_, record)| may_see(record));
            let expected: Mirror =
                seen.map(|(id, it)| (id.clone(), it.version.to_string())).collect();
            allowed.extend(expected.keys().cloned());
            if random.random_bool(0.3) {
                let page = fixture.ask(*reader, &format!("{RECORDS}{from}")).await;
                apply(&page, mirror);
                assert_eq!(*mirror, expected, "step {step}, {reader:?}");
                let mut listed = all(&page, "identifier");
                assert!(listed.iter().all(|id| allowed.iter().any(|it| it == id)), "{page}");
                listed.sort();
                assert!(listed.windows(2).all(|pair| pair[0] != pair[1]), "{page}");
                *from = format!("&from={}", all(&page, "responseDate")[0]);
            }
        }
    }
}

#[tokio::test]
async fn a_list_in_progress_loses_nothing_to_changes_and_its_tokens_survive_a_restart() {
    let mut fixture = Fixture::new().await;
    fixture.take((0..1100).map(|n| fixture.record(&n.to_string(), 1))).await;
    let first = fixture.ask(Some("a"), RECORDS).await;
    let second = fixture.page_after(&first).await;
    assert_eq!(all(&second, "record"), all(&fixture.page_after(&first).await, "record"));

    let gone = |title| Record { withdrawn: true, ..fixture.record(title, 1) };
    fixture
        .take([gone("3"), gone("1050"), fixture.record("4", 2), fixture.record("1051", 2)])
        .await;
    let repository = Repository { name: "again".into(), email: "a@b.example".into() };
    fixture.provider = Provider::open(fixture.store.clone(), repository).await.unwrap();
    let last = fixture.page_after(&second).await;
    let mut mirror = Mirror::new();
    [&first, &second, &last].into_iter().for_each(|page| apply(page, &mut mirror));
    assert_eq!([&first, &second, &last].map(|page| all(page, "record").len()), [500, 500, 102]);
    assert_eq!((mirror.len(), all(&last, "resumptionToken")), (1098, vec![""]));

    let token = all(&first, "resumptionToken")[0];
    for (reader, verb) in
        [(None, "ListRecords"), (Some("a"), "ListIdentifiers"), (Some("a"), "ListSets")]
    {
        let page = fixture.ask(reader, &format!("verb={verb}&resumptionToken={token}")).await;
        assert_eq!(error(&page), "badResumptionToken");
    }
}

#[tokio::test]
async fn a_page_of_large_records_ends_early() {
    let fixture = Fixture::new().await;
    let large = |n: u32| {
        let mut record = fixture.record(&n.to_string(), 1);
        record.metadata.add("description", &"x".repeat(200_000)).unwrap();
        record
    };
    fixture.take((0..8).map(large)).await;
    let first = fixture.ask(Some("a"), RECORDS).await;
    assert_eq!(
        [all(&first, "record").len(), all(&fixture.page_after(&first).await, "record").len()],
        [6, 2]
    );
}

#[tokio::test]
async fn from_and_until_include_both_ends_in_either_granularity() {
    let fixture = Fixture::new().await;
    for (title, time) in [("a", FUTURE), ("b", FUTURE + 86_399), ("c", FUTURE + 86_400)] {
        fixture.take([fixture.record(title, 1)]).await;
        fixture.store.assign_datestamps(time).await.unwrap();
    }
    for (bounds, titles) in [
        ("from=2100-01-01&until=2100-01-01", "ab"),
        ("from=2100-01-02", "c"),
        ("until=2099-12-31", ""),
        ("from=2100-01-03", ""),
        ("from=2100-01-01T00:00:01Z&until=2100-01-02T00:00:00Z", "bc"),
        ("from=2100-01-01T23:59:59Z&until=2100-01-01T23:59:59Z", "b"),
        ("set=studio&until=2100-01-01T23:59:58Z", "a"),
        ("set=other", ""),
    ] {
        let page = fixture.ask(Some("a"), &format!("{RECORDS}&{bounds}")).await;
        assert_eq!(all(&page, "dc:title").concat(), titles, "{bounds}");
        assert_eq!(error(&page) == "noRecordsMatch", titles.is_empty());
    }
    let identity = fixture.ask(None, "verb=Identify").await;
    assert_eq!(all(&identity, "earliestDatestamp"), [format_rfc3339(FUTURE)]);
}

#[tokio::test]
async fn a_deletion_is_reported_until_it_is_purged() {
    let fixture = Fixture::new().await;
    fixture.take([fixture.record("a", 1)]).await;
    fixture.store.end_lease("studio", &[]).await.unwrap();
    fixture.store.assign_datestamps(FUTURE).await.unwrap();
    for (before, sets) in [(FUTURE, 1), (FUTURE + 1, 0)] {
        fixture.store.prune_tombstones(before).await.unwrap();
        assert_eq!(fixture.ask(Some("a"), RECORDS).await.matches("\"deleted\"").count(), sets);
        assert_eq!(all(&fixture.ask(Some("a"), "verb=ListSets").await, "set").len(), sets);
    }
}

#[tokio::test]
async fn each_error_has_its_conditions_and_only_valid_arguments_are_repeated() {
    let fixture = Fixture::new().await;
    let there = fixture.record("there", 1);
    let gone = fixture.record("gone", 1);
    fixture.take([there.clone(), gone.clone()]).await;
    fixture.take([Record { withdrawn: true, ..gone.clone() }]).await;
    let [there, gone] = [there, gone].map(|record| request::identifier(&record.key()));
    let get = "verb=GetRecord&metadataPrefix=oai_dc&identifier";
    for (reader, query, code) in [
        (None, "", "badVerb"),
        (None, "verb=identify", "badVerb"),
        (None, "verb=Identify&verb=Identify", "badVerb"),
        (None, "verb=Identify&%3C%00=1", "badArgument"),
        (None, "verb=ListRecords", "badArgument"),
        (None, "verb=GetRecord&metadataPrefix=oai_dc", "badArgument"),
        (None, "verb=ListSets&resumptionToken=", "badArgument"),
        (None, &format!("{RECORDS}&metadataPrefix=oai_dc"), "badArgument"),
        (None, &format!("{RECORDS}&resumptionToken=x"), "badArgument"),
        (None, &format!("{RECORDS}&from=2001-02-30"), "badArgument"),
        (None, &format!("{RECORDS}&from=2001-02-03T04:05:06"), "badArgument"),
        (None, &format!("{RECORDS}&from=2001-02-03&until=2002-02-03T04:05:06Z"), "badArgument"),
        (None, &format!("{RECORDS}&from=2002-01-01&until=2001-01-01"), "badArgument"),
        (None, &format!("{RECORDS}&set=a+b"), "badArgument"),
        (None, "verb=ListIdentifiers&resumptionToken=%22%00", "badResumptionToken"),
        (None, "verb=ListIdentifiers&metadataPrefix=marc", "cannotDisseminateFormat"),
        (None, &format!("{get}=%22%3E"), "idDoesNotExist"),
        (None, &format!("{get}={there}"), "idDoesNotExist"),
        (None, &format!("{get}={gone}"), "idDoesNotExist"),
        (None, &format!("verb=ListMetadataFormats&identifier={there}"), "idDoesNotExist"),
        (None, RECORDS, "noRecordsMatch"),
        (None, "verb=ListSets", "noSetHierarchy"),
        (None, "verb=ListMetadataFormats", ""),
        (Some("a"), &format!("verb=ListMetadataFormats&identifier={gone}"), "noMetadataFormats"),
        (Some("a"), &format!("verb=ListMetadataFormats&identifier={there}"), ""),
        (Some("a"), &format!("{get}={there}"), ""),
        (Some("a"), &format!("{get}={gone}"), ""),
    ] {
        let page = fixture.ask(reader, query).await;
        assert_eq!(error(&page), code, "{query}");
        assert_eq!(
            page.contains("<request>"),
            ["badVerb", "badArgument"].contains(&code),
            "{page}"
        );
        assert!(!page.contains('\0'), "{page}");
    }
}

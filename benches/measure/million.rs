//! One hub with a million records, beside SQLite FTS5 on the same rows and queries.

use std::time::{Duration, Instant};

use axep::Search;
use axep::internal::{Collection, IndexedCollection, Order, Query, Store};

use crate::data::{TATE_ROWS, tate, tate_queries};
use crate::figures::{Times, memory, scaled, take_over};
use crate::fts5::{Fts5, top_fifty};
use crate::harness::{Node, Sandbox};
use crate::http::fetch;
use crate::relevance::sampled_titles;

fn record_count() -> usize {
    scaled(1_000_000) as usize
}

/// Each query is timed this often, and its median counts.
const ROUNDS: usize = 7;

/// The Tate file over and over, with the number of the copy in each identifier.
pub fn write_table(path: &str, records: usize) {
    let table = tate();
    let mut reader = csv::Reader::from_reader(&table[..]);
    let mut writer = csv::Writer::from_path(path).unwrap();
    writer.write_record(reader.headers().unwrap()).unwrap();
    let rows: Vec<_> = reader.records().map(Result::unwrap).collect();
    for (number, row) in rows.iter().cycle().take(records).enumerate() {
        writer.write_field(format!("{}-{}", &row[0], number / rows.len())).unwrap();
        writer.write_record(row.iter().skip(1)).unwrap();
    }
}

fn report_memory(hub: &Node, when: &str) {
    let [now, own, most] = ["VmRSS", "RssAnon", "VmHWM"].map(|name| memory(hub, name) / 1024);
    println!(
        "hub {when}: {now} MiB resident, {own} of them not mapped files, {most} at most so far"
    );
}

#[tokio::main]
pub async fn run() {
    let sandbox = Sandbox::new();
    let table = sandbox.path("million.csv");
    write_table(&table, record_count());
    let mut peer = Fts5::build(sandbox.path("fts5.db").as_ref(), table.as_ref()).await;
    for known in tate_queries() {
        let query: Query = known["query"].as_str().unwrap().parse().unwrap();
        let hits = peer.count(&query, TATE_ROWS).await;
        assert_eq!(known["hits"], hits, "FTS5 is asked something else: {query}");
    }
    let mut hub = sandbox.found("hub", &["limits.queries_per_second=100000"]);
    let start = Instant::now();
    assert_eq!(hub.json(&["import", &table])["added"], record_count());
    println!("imported {} records in {:.0?}", record_count(), start.elapsed());
    report_memory(&hub, "after the import");
    through_a_leaf(&sandbox, &hub).await;
    harvest(&hub);
    hub.stop();
    let start = Instant::now();
    hub.start();
    println!("the hub restarts in {:.1?}", start.elapsed());
    hub.stop();

    let store = Store::open(&hub.home.join("axep.db")).await.unwrap();
    let collection =
        IndexedCollection::open(&store, Collection::Published, &hub.home.join("index/published"))
            .await
            .unwrap();
    side_by_side(&collection, peer).await;
}

/// The whole way: a leaf asks over QUIC and checks the signature of every hit.
async fn through_a_leaf(sandbox: &Sandbox, hub: &Node) {
    let buyer = sandbox.join(hub, "buyer", "leaf", &[]);
    let start = Instant::now();
    let all = buyer.run(&["search", "creator:turner", "--limit", "100000", "--format", "csv"]);
    assert_eq!(
        (all.code, csv::Reader::from_reader(all.out.as_bytes()).records().count()),
        (0, 100_000)
    );
    println!("a leaf pages through 100,000 hits in {:.1?}", start.elapsed());
    report_memory(hub, "after that");

    let buyer = take_over(buyer).await;
    let mut times = Times::default();
    for known in tate_queries() {
        let mut rounds = Times::default();
        for _ in 0..ROUNDS {
            let start = Instant::now();
            let found = buyer.search(Search::new(known["query"].as_str().unwrap())).await.unwrap();
            rounds.push(start.elapsed());
            assert!(found.complete && found.hits.is_empty() == (known["hits"] == 0));
        }
        times.push(rounds.percentile(50));
    }
    println!("from a leaf, every signature checked: {times}");
    let titles = sampled_titles(300);
    let surnames = ["turner", "constable", "moore", "hepworth", "blake", "sickert", "warhol"];
    for (name, texts) in [
        ("a title as pasted", Vec::from_iter(titles.iter().map(|(title, _)| &**title))),
        ("a title with a typo", titles.iter().map(|(_, typed)| &**typed).collect()),
        ("a surname", surnames.into()),
    ] {
        let mut times = Times::default();
        for text in texts {
            let start = Instant::now();
            let found = buyer.search(Search::plain(text)).await.unwrap();
            times.push(start.elapsed());
            assert!(found.complete && found.exact_counts && found.total > 0, "{text}");
        }
        println!("the same for a plain search of {name}, with its total: {times}");
    }
    let mut facets = Search::new("*");
    facets.facets = ["creator", "subject", "date"].map(str::to_owned).into();
    let start = Instant::now();
    assert_eq!(buyer.search(facets).await.unwrap().total, record_count() as u64);
    println!("three facets of all records: {:.0?}", start.elapsed());
    report_memory(hub, "after the queries");
    buyer.stop().await;
}

/// Every record by OAI-PMH, at the URL for a member's harvester.
fn harvest(hub: &Node) {
    let url = hub.json(&["oai"])[0]["url"].as_str().unwrap().to_owned();
    let mut next = Some("metadataPrefix=oai_dc".to_owned());
    let mut records = 0;
    let mut times = Times::default();
    while let Some(rest) = next {
        let page = times.take(|| fetch(&format!("{url}?verb=ListRecords&{rest}"), "").body);
        records += page.matches("<record>").count();
        let token =
            page.rsplit_once("<resumptionToken>").and_then(|(_, end)| end.split('<').next());
        next =
            token.filter(|token| !token.is_empty()).map(|token| format!("resumptionToken={token}"));
    }
    assert_eq!(records, record_count());
    println!("a page of a harvest: {times}");
    report_memory(hub, "after the harvest");
}

/// Both find the top fifty and read their records, in this process and through the same driver.
async fn side_by_side(collection: &IndexedCollection, mut peer: Fts5) {
    let mut totals: [Times; 3] = Default::default();
    for known in tate_queries() {
        let query: Query = known["query"].as_str().unwrap().parse().unwrap();
        let statements = [top_fifty(&query, true), top_fifty(&query, false)];
        let mut rounds: [Times; 3] = Default::default();
        for _ in 0..ROUNDS {
            let start = Instant::now();
            let found = collection.search(
                "",
                query.clone().into(),
                Order::Best,
                None,
                50,
                start + Duration::from_secs(60),
            );
            let hits = found.await.unwrap().hits.len();
            rounds[0].push(start.elapsed());
            for (sql, times) in statements.iter().zip(&mut rounds[1..]) {
                let start = Instant::now();
                assert_eq!(peer.fetch(sql).await.len(), hits, "{query}");
                times.push(start.elapsed());
            }
        }
        totals.iter_mut().zip(rounds).for_each(|(total, rounds)| total.push(rounds.percentile(50)));
    }
    let [ours, ranked, unranked] = totals;
    println!("axep, best fifty: {ours}");
    for (name, theirs) in [("best fifty", ranked), ("any fifty", unranked)] {
        let [median, high] =
            [50, 95].map(|at| theirs.percentile(at).div_duration_f64(ours.percentile(at)));
        println!("FTS5, {name}: {theirs}; that is {median:.2} and {high:.1} times axep's");
    }
}

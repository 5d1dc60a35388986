//! How well plain search ranks, beside SQLite FTS5, and how many hubs it asks.

use std::collections::{BTreeSet, HashSet};

use axep::{Node as Library, Results, Search};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde::Deserialize;
use sqlx::{Connection, SqliteConnection};

use crate::data::{data, gunzipped, tate};
use crate::figures::take_over;
use crate::harness::{Node, Sandbox, wait};

const TITLES: usize = 1000;
const UNLIMITED: &str = "limits.queries_per_second=100000";

#[derive(Deserialize)]
struct Question {
    text: String,
    relevant: HashSet<String>,
}

impl Question {
    /// With a gain of 1 for each relevant record.
    fn ndcg(&self, found: &[String]) -> f64 {
        let gain = |position: usize| 1.0 / (position as f64 + 2.0).log2();
        let hits = found.iter().enumerate().filter(|(_, it)| self.relevant.contains(*it));
        let best: f64 = (0..self.relevant.len().min(10)).map(gain).sum();
        hits.map(|(position, _)| gain(position)).sum::<f64>() / best
    }
}

#[tokio::main]
pub async fn run() {
    cranfield().await;
    known_titles().await;
}

fn rows(table: &[u8]) -> Vec<csv::StringRecord> {
    csv::Reader::from_reader(table).records().map(Result::unwrap).collect()
}

/// A chain of hubs with a consecutive part of the table each, and a consumer at its end.
async fn network(
    sandbox: &Sandbox,
    name: &str,
    table: &[u8],
    parts: usize,
) -> (Vec<Node>, Library) {
    let names = Vec::from_iter((0..parts).map(|part| format!("{name}{part}")));
    let names = Vec::from_iter(names.iter().map(String::as_str));
    let hubs = sandbox.chain(&names, &["links.replicas=0", UNLIMITED]);
    let rows = rows(table);
    for (hub, part) in hubs.iter().zip(rows.chunks(rows.len().div_ceil(parts))) {
        let mut writer = csv::Writer::from_path(sandbox.path("part.csv")).unwrap();
        writer.write_record(csv::Reader::from_reader(table).headers().unwrap()).unwrap();
        part.iter().for_each(|row| writer.write_record(row).unwrap());
        writer.flush().unwrap();
        hub.json(&["import", &sandbox.path("part.csv")]);
    }
    wait("all summaries have arrived", || {
        let last = |part: &[csv::StringRecord]| format!("identifier={}", &part[part.len() - 1][0]);
        let mut queries = rows.chunks(rows.len().div_ceil(parts)).map(last);
        hubs[0].status()["current_summaries"] == parts - 1
            && queries.all(|query| hubs[0].json(&["search", &query])["total"] == 1)
    });
    let buyer = sandbox.attach(&hubs[0], &format!("{name}-buyer"), "consumer", &[&hubs[0]], &[]);
    (hubs, take_over(buyer).await)
}

async fn first_ten(node: &Library, text: &str) -> Results {
    let mut search = Search::plain(text);
    search.limit = Some(10);
    let found = node.search(search).await.unwrap();
    assert!(found.complete, "{text}");
    found
}

fn values(found: &Results, field: &str) -> Vec<String> {
    found.hits.iter().map(|hit| hit.metadata.first(field).unwrap_or("").to_owned()).collect()
}

async fn cranfield() {
    let sandbox = Sandbox::new();
    let table = gunzipped("cranfield/records.csv.gz");
    let lines = String::from_utf8(data("cranfield/queries.jsonl")).unwrap();
    let questions: Vec<Question> =
        lines.lines().map(|it| serde_json::from_str(it).unwrap()).collect();
    let report = |name: &str, answers: &[Vec<String>]| {
        let sum: f64 = questions.iter().zip(answers).map(|(it, found)| it.ndcg(found)).sum();
        println!("  {name:28} {:.4}", sum / questions.len() as f64);
    };
    println!("nDCG@10 of Cranfield's {} questions", questions.len());

    let mut peer = SqliteConnection::connect("sqlite::memory:").await.unwrap();
    let create =
        "CREATE VIRTUAL TABLE t USING fts5(id UNINDEXED, title, creator, text, tokenize=porter)";
    sqlx::query(create).execute(&mut peer).await.unwrap();
    for row in rows(&table) {
        let insert = row
            .iter()
            .fold(sqlx::query("INSERT INTO t VALUES (?, ?, ?, ?)"), |it, cell| it.bind(cell));
        insert.execute(&mut peer).await.unwrap();
    }
    let mut answers = Vec::new();
    for Question { text, .. } in &questions {
        let words = text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
        let any = Vec::from_iter(words.map(|word| format!("\"{word}\""))).join(" OR ");
        let select = sqlx::query_scalar("SELECT id FROM t WHERE t MATCH ? ORDER BY rank LIMIT 10");
        answers.push(select.bind(any).fetch_all(&mut peer).await.unwrap());
    }
    report("FTS5, BM25 with stemming", &answers);

    let mut all_answers = Vec::new();
    for (name, parts) in [("one", 1), ("three", 3)] {
        let (_hubs, buyer) = network(&sandbox, name, &table, parts).await;
        let mut answers = Vec::new();
        for question in &questions {
            answers.push(values(&first_ten(&buyer, &question.text).await, "identifier"));
        }
        report(&format!("axep, on {name}"), &answers);
        all_answers.push(answers);
        buyer.stop().await;
    }
    let same = all_answers[0].iter().zip(&all_answers[1]).filter(|(one, three)| one == three);
    println!("  the same ten in the same order for {} questions", same.count());
}

/// Tate's titles of three words or more, each as it is and with one typing error in any letter.
pub fn sampled_titles(count: usize) -> Vec<(String, String)> {
    let mut random = StdRng::seed_from_u64(4444);
    let titles = rows(&tate()).into_iter().map(|row| row[1].to_owned());
    let titles = Vec::from_iter(titles.filter(|title| title.split_whitespace().count() >= 3));
    let chosen = Vec::from_iter(titles.sample(&mut random, count).cloned());
    let mistyped = |title: String| {
        let mut letters = Vec::from_iter(title.chars());
        let positions =
            Vec::from_iter((1..letters.len()).filter(|at| letters[*at].is_alphabetic()));
        let at = positions.choose(&mut random).copied().unwrap_or(1);
        match random.random_range(0..4) {
            0 => letters[at] = random.random_range('a'..='z'),
            1 => letters.insert(at, random.random_range('a'..='z')),
            2 => _ = letters.remove(at),
            _ => letters.swap(at - 1, at),
        }
        (title, String::from_iter(letters))
    };
    chosen.into_iter().map(mistyped).collect()
}

async fn known_titles() {
    const HUBS: usize = 10;
    let sandbox = Sandbox::new();
    let (_hubs, buyer) = network(&sandbox, "tate", &tate(), HUBS).await;
    let titles = sampled_titles(TITLES);
    let rows = rows(&tate());
    let surnames = BTreeSet::from_iter(rows.iter().filter_map(|row| row[2].split(' ').next_back()));
    let surnames = surnames.into_iter().filter(|name| name.len() >= 7 && name.is_ascii());
    let surnames = Vec::from_iter(surnames.step_by(5));
    let with_typos = |name: &&str, typos| [&name[..2], &"qz"[..typos], &name[2 + typos..]].concat();

    println!("the Tate catalogue on {HUBS} hubs");
    let trials = [
        (
            "a title as pasted",
            Vec::from_iter(titles.iter().map(|(it, _)| (it.clone(), &**it, "title"))),
        ),
        (
            "a title with one typo",
            titles.iter().map(|(it, typed)| (typed.clone(), &**it, "title")).collect(),
        ),
        ("a surname", surnames.iter().map(|it| (with_typos(it, 0), *it, "creator")).collect()),
        (
            "a surname with one typo",
            surnames.iter().map(|it| (with_typos(it, 1), *it, "creator")).collect(),
        ),
        (
            "a surname with two typos",
            surnames.iter().map(|it| (with_typos(it, 2), *it, "creator")).collect(),
        ),
    ];
    for (name, tries) in trials {
        let mut asked = 0;
        let mut found = 0;
        for (typed, wanted, field) in &tries {
            let is_wanted =
                |it: &String| if *field == "title" { it == wanted } else { it.ends_with(wanted) };
            let results = first_ten(&buyer, typed).await;
            asked += results.answered_hubs.len();
            found += usize::from(values(&results, field).iter().any(is_wanted));
        }
        println!(
            "  {name:28} among the first ten in {found} of {} tries, asking {:.1} hubs",
            tries.len(),
            asked as f64 / tries.len() as f64
        );
    }
    buyer.stop().await;
}

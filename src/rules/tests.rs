//! Rules without a node.

use std::path::Path;

use serde_json::{Value, json};

use super::script::ScriptMessage;
use super::*;

/// 2030-01-01T00:00:00Z.
const NEW_YEAR: i64 = 1_893_456_000;
const HOUR: i64 = 3600;

const LOAD: &str = "action = 'load'\nselection = '*'\n";
const NOTIFY: &str = "action = 'notify'\nevents = ['transfer-done']\n";

fn validate(text: &str) -> Result<Rule, String> {
    let file = std::env::temp_dir().join("r.toml");
    RuleDefinition { file, text: text.to_owned(), set: Vec::new() }
        .validate(Path::new("home"), NEW_YEAR)
}

fn schedule(keys: &str) -> Schedule {
    validate(&format!("{LOAD}{keys}")).unwrap().schedule
}

#[test]
fn an_error_names_its_line() {
    for (head, rest, cause) in [
        ("", "", "line 1: the rule needs a key `action`"),
        ("", "\naction = 'fetch'", "line 2: action: there is no action \"fetch\""),
        ("", "\naction = 'download'", "line 2: action: download needs a selection"),
        ("action = 'load'\n", "selection = 'a AND'", "line 2: selection: at column"),
        (LOAD, "perod = '1m'", "line 3: a rule to load has no key \"perod\": did you mean period?"),
        (LOAD, "folder = 'x'", "line 3: a rule to load has no key \"folder\""),
        (LOAD, "period = 5", "line 3: period: write a time with its unit"),
        (LOAD, "period = 5m", "line 3: "),
        (LOAD, "period = '1m'\ncron = '* * * * *'", "line 4: cron: give either"),
        (LOAD, "cron = '61 * * * *'", "line 3: cron: "),
        (LOAD, "cron = '0 0 30 2 *'", "line 3: cron: no such time comes"),
        (LOAD, "start = '01/02/2031'", "line 3: start: \"01/02/2031\" is not a valid time"),
        (LOAD, "start = '01-02-31'", "line 3: start: \"01-02-31\" is not a valid time"),
        (LOAD, "expiry = 2029-01-01", "line 3: expiry: that has passed"),
        (LOAD, "start = 2032-01-01\nexpiry = 2031-01-01", "line 4: expiry: it has to be later"),
        (LOAD, "limit = 0", "line 3: limit: write a whole number"),
        (LOAD, "name = '../x'", "line 3: name: "),
        (LOAD, "author = ['a', 'b']", "line 3: author: give one value"),
        (LOAD, "author = \"C:\\data\"", "'single quotes'"),
        ("action = 'publish'\n", "folder = 'no/such/folder'", "line 2: folder: cannot read"),
        ("action = 'publish'\nfolder = '.'\n", "metadata.size = 1", "line 3: metadata.size: "),
        ("action = 'publish'\nfolder = '.'\n", "grants = ['play,price=x']", "line 3: grants: "),
        ("action = 'publish'\nfolder = '.'\n", "protect = ['cp', '{input}']", "and {output}"),
        ("action = 'notify'\n", "events = ['done']", "line 2: events: there is no \"done\""),
        (NOTIFY, "", "line 1: action: give a webhook or else a command"),
        (NOTIFY, "webhook = 'file:///x'", "line 3: webhook: write a URL"),
        (NOTIFY, "command = 'no-such-program now'", "line 3: command: the node finds no program"),
        (NOTIFY, "command = ['echo', '{titel}']", "line 3: command: {titel} is not a placeholder"),
        (NOTIFY, "command = ['{name}']", "line 3: command: write the program"),
        (NOTIFY, "command = ['env', 'bash', '-ec', 'echo {name}']", "a shell would run"),
        (NOTIFY, "command = ['cmd.exe', '/c', 'echo', '{name}']", "a shell would run"),
        ("action = 'script'\n", "script = '''\nlet a;\nlet = = 1\n'''", "line 4: script: Syntax"),
        ("action = 'script'\n", "script = '''let a;\nlet = = 1'''", "line 3: script: Syntax"),
    ] {
        let error = validate(&format!("{head}{rest}")).err().unwrap_or_default();
        assert!(error.contains(cause) && !error.contains('\n'), "{rest}: {error}");
    }
}

#[test]
fn a_period_does_not_drift_and_missed_runs_are_due_once() {
    let hourly = schedule("start = 2030-01-01T01:00:00Z\nperiod = '1h'");
    let next = |last, now| hourly.next(NEW_YEAR, last, now).unwrap() - NEW_YEAR;
    assert_eq!(next(None, NEW_YEAR), HOUR);
    assert_eq!(next(Some(NEW_YEAR + HOUR + 7), NEW_YEAR + HOUR + 7), 2 * HOUR);
    let back = NEW_YEAR + 50 * HOUR + 9;
    assert_eq!(next(Some(NEW_YEAR + HOUR), back), 2 * HOUR);
    assert_eq!(next(Some(back), back), 51 * HOUR);
}

#[test]
fn cron_waits_for_the_start_and_nothing_is_due_after_the_expiry() {
    let keys = "start = '2030-01-01 03:00+01:00'\nexpiry = 2030-01-01T05:00:00Z";
    let rule = schedule(&format!("{keys}\ncron = '*/15 * * * *'"));
    let start = NEW_YEAR + 2 * HOUR;
    let end = NEW_YEAR + 5 * HOUR;
    assert_eq!(rule.next(NEW_YEAR, None, NEW_YEAR), Some(start));
    assert_eq!(rule.next(NEW_YEAR, Some(start), start), Some(start + 900));
    assert_eq!(rule.next(NEW_YEAR, Some(end - 900), end - 900), None);
    assert_eq!(rule.next(NEW_YEAR, Some(start), end), None);
}

#[test]
fn a_start_alone_is_one_run_and_no_time_at_all_is_none() {
    let once = schedule("start = 2030-01-01T01:00:00Z");
    assert_eq!(once.next(NEW_YEAR, None, NEW_YEAR), Some(NEW_YEAR + HOUR));
    assert_eq!(once.next(NEW_YEAR, Some(NEW_YEAR + HOUR), NEW_YEAR + HOUR), None);
    assert_eq!(schedule("").next(NEW_YEAR, None, NEW_YEAR), None);
}

#[test]
fn retry_delays_double_up_to_ten_minutes() {
    assert_eq!([1, 2, 3, 10, 11, u32::MAX].map(retry_delay), [1, 2, 4, 512, 600, 600]);
}

#[test]
fn a_sidecar_says_the_same_in_each_format() {
    let dir = tempfile::tempdir().unwrap();
    let read = |name: &str, text: &str| {
        std::fs::write(dir.path().join(name), text).unwrap();
        Description::read(&dir.path().join(name))
    };
    let toml = "dc.Title = 'Dawn'\ndate = 2004-05-06\ncreator = ['A', 'B']\ngrants = ['play']";
    let json = r#"{"metadata": {"title": "Dawn", "date": "2004-05-06", "creator": ["A", "B"]},
        "rights": null, "grants": [{"action": "play"}]}"#;
    let xml = "<m xmlns:dc='u'><d><dc:title> Dawn </dc:title><dc:date>2004-05-06</dc:date></d>\
        <dc:creator>A</dc:creator><dc:creator>B</dc:creator><grant>play</grant></m>";
    let said = read("a.meta.toml", toml).unwrap();
    let fields = json!({ "title": ["Dawn"], "date": ["2004-05-06"], "creator": ["A", "B"] });
    assert_eq!(json!(said), json!({ "metadata": fields, "grants": [{ "action": "play" }] }));
    assert_eq!(read("a.meta.JSON", json).unwrap(), said);
    assert_eq!(read("a.meta.xml", xml).unwrap(), said);
    assert_eq!(read("a.meta.toml", "cut = 1.10").unwrap().metadata.get("cut"), ["1.10"]);
    assert!(read("a.meta.toml", "\nmember = 'x'").unwrap_err().contains("a.meta.toml, line 2"));

    let sheet = "Title;dc.date.issued;Creator;grant.action\r\nDawn;6.5.2004;A|B;play\r\n";
    let loose = "title = 'Dawn'\ndate = 'May 6, 2004'\ndc.contributor.author = ['A', 'B']\n\
                 grant.action = 'play'";
    assert_eq!(read("a.csv", sheet).unwrap(), said);
    assert_eq!(read("a.meta.toml", loose).unwrap(), said);
    assert!(read("a.csv", "title\nDawn\nDusk").unwrap_err().contains("one object"));
    let ambiguous = read("a.meta.toml", "title = 'Dawn'\ndate = '03/04/2005'").unwrap_err();
    assert!(ambiguous.contains("line 2") && ambiguous.ends_with("like 1999-12-31"), "{ambiguous}");
}

#[cfg(unix)]
#[test]
fn a_value_stays_one_argument_and_is_not_searched_for_placeholders() {
    let command = "command = ['sh', '-c', 'echo \"${{1}\"', 'sh', 't={metadata.Title}', '{url}']";
    let Action::Notify(notify) = validate(&format!("{NOTIFY}{command}")).unwrap().action else {
        panic!("it is a rule to notify")
    };
    let event = json!({ "metadata": { "title": ["a {path} \0b"] }, "path": "/x" });
    let arguments = notify.command().unwrap().arguments(&event);
    assert_eq!(arguments, ["-c", "echo \"${1}\"", "sh", "t=a {path} b", ""]);
}

#[test]
fn a_log_keeps_the_failures_of_a_long_run_and_folds_runs_that_repeat() {
    let begin = || RuleRun::begin("r", Trigger::Schedule, false, NEW_YEAR);
    let mut long = begin();
    (0..20_000).for_each(|_| long.add(RuleStep::new(StepOutcome::Loaded, "fine")));
    long.add(RuleStep::new(StepOutcome::Failed, "bad"));
    let logged = long.abridged();
    assert_eq!((logged.done, logged.steps.len(), logged.omitted), (20_000, 200, 19_801));
    assert_eq!(logged.steps[199].subject, "bad");
    let mut idle = begin();
    assert!(!idle.merge_repeat(logged) && idle.merge_repeat(begin()) && idle.times == 2);
}

fn script(memory: &str, body: &str) -> Script {
    let rule = validate(&format!("action = 'script'\nmemory = '{memory}'\nscript = '''{body} '''"));
    let Action::Script(script) = rule.unwrap().action else { panic!("it is a script") };
    script
}

/// Runs a script whose calls all give null. Returns what it has logged, and how it ended.
async fn run_script(memory: &str, body: &str) -> (Vec<Value>, Result<(), String>) {
    let script = script(memory, body);
    let mut running = script.start(json!({})).await.unwrap();
    let mut logged = Vec::new();
    loop {
        match running.next().await {
            ScriptMessage::End(outcome) => return (logged, outcome),
            ScriptMessage::HostCall(call) => {
                logged.push(call.argument);
                call.answer.send(Ok(Value::Null)).unwrap();
            }
        }
    }
}

#[tokio::test]
async fn a_script_has_no_way_out_but_its_calls() {
    let names = "std os require process fetch XMLHttpRequest WebSocket setTimeout Worker host";
    let body = format!(
        "console.log('{names}'.split(' ').filter((name) => name in globalThis));
         for (const name of ['os', 'std', 'qjs:os', './r.toml'])
             await import(name).then(() => console.log('imported'), () => console.log('refused'));"
    );
    let (logged, outcome) = run_script("8MiB", &body).await;
    assert_eq!(json!(logged), json!(["[]", "refused", "refused", "refused", "refused"]));
    assert_eq!(outcome, Ok(()));
}

#[tokio::test]
async fn a_script_that_goes_wrong_says_where_and_why() {
    for (body, cause) in [
        ("\n\nnull.x", "on line 5: TypeError"),
        ("throw 'no'", "failed: no"),
        (
            "async function main() { await 1; throw new Error('late') }\nmain()",
            "line 3: Error: late",
        ),
        ("const down = () => down() + 1; down()", "stack"),
        ("await new Promise(() => {})", "never happens"),
        ("console.log('x'.repeat(2 << 20))", "over 1 MiB"),
    ] {
        let error = run_script("32MiB", body).await.1.unwrap_err();
        assert!(error.contains(cause), "{body}: {error}");
    }
    assert_eq!(run_script("8MiB", "await Promise.reject(1).catch(() => {})").await.1, Ok(()));
}

#[tokio::test]
async fn a_script_is_held_to_its_memory_however_it_asks() {
    for item in [
        "'x'.repeat(1e5) + i",
        "({ i, all })",
        "new Uint8Array(1e5)",
        "new Map([[i, () => all]])",
        "new Promise(() => {}).then(() => i)",
        "JSON.parse('[[1,{\"a\":[2]}]]')",
        "new RegExp('a' + i)",
    ] {
        for memory in ["4MiB", "4500KiB", "5MiB"] {
            let body = format!("const all = []; for (let i = 0; ; i++) all.push({item})");
            let error = run_script(memory, &body).await.1.unwrap_err();
            assert!(error.contains("raise the rule's `memory`"), "{item}: {error}");
        }
    }
}

#[tokio::test]
async fn a_dropped_script_releases_its_thread() {
    for endless in [
        "for (;;) try { for (;;); } catch {}",
        "const spin = () => { Promise.resolve().then(spin, spin) }; spin()",
        "for (;;) try { await (async () => { for (;;); })() } catch {}",
        "/(a+)+b/.test('a'.repeat(99))",
        "for (;;) try { axep.transfers() } catch {}",
    ] {
        let script = script("32MiB", &format!("console.log('begun'); {endless}"));
        // Each start waits for the thread of the one before.
        for _ in 0..2 {
            let starting = tokio::time::timeout(Duration::from_secs(100), script.start(json!({})));
            let mut running = starting.await.expect(endless).unwrap();
            let ScriptMessage::HostCall(call) = running.next().await else {
                panic!("{endless} has ended")
            };
            call.answer.send(Ok(Value::Null)).unwrap();
        }
    }
}

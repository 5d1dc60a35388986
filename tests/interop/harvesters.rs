//! A standard OAI-PMH harvester on a hub: Sickle.

use std::process::Command;

use serde_json::json;

use crate::harness::{Output, Sandbox};
use crate::namespace::Isolated;

#[test]
#[ignore = "needs Sickle for python3 and a network namespace"]
fn sickle_harvests_the_open_records_and_through_a_member_all_of_them() {
    let sandbox = Sandbox::new();
    let _ = Isolated::check();
    let hub = sandbox.found("hub", &["public.listen=127.0.0.1:0"]);
    let studio = sandbox.join(&hub, "studio", "leaf", &[]);
    let rows: String = (0..1200).map(|n| format!("{n},Work {n}\n")).collect();
    studio.json(&["import", &sandbox.write("works.csv", format!("identifier,title\n{rows}"))]);
    let gone = hub.publish(&[&sandbox.write("old", "old"), "--open"]);
    hub.json(&["unpublish", &gone]);
    hub.publish(&[
        &sandbox.write("film", "frames"),
        "--open",
        "--set",
        "title=]]> & <b>\u{1}潮\u{ffff}!",
    ]);

    let public = &hub.json(&["oai"])[0]["public"];
    let secret = &studio.json(&["oai"])[0]["url"];
    for (url, live, sets) in [(public, 1, json!(["hub"])), (secret, 1201, json!(["hub", "studio"]))]
    {
        for method in ["GET", "POST"] {
            // Debian has no package of it, so this is the interpreter that pip installs for.
            let mut sickle = Command::new("python3");
            sickle.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop/harvest.py"));
            sickle.args([url.as_str().unwrap(), method]).env("no_proxy", "*");
            let expected = json!({
                "base": url, "formats": ["oai_dc"], "sets": sets, "live": live, "deleted": 1,
                "of_hub": 2, "last": ["]]> & <b> 潮 !"], "nothing_before": true,
            });
            assert_eq!(Output::of(&mut sickle).json(), expected);
        }
    }
}

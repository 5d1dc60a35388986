//! Every file that people edit or paste reads the same however Windows has saved it.

use std::fs::{self, File};

use serde_json::{Value, json};

use crate::harness::{Node, Output, Sandbox, titles, with_config};
use crate::http::Server;

/// Windows-1252 has all of these, and Latin-1 does not.
const NAME: &str = "Cézanne’s €5";

/// `text` in each way of saving it, with the name of that way.
pub fn saved(text: &str) -> Vec<(&'static str, Vec<u8>)> {
    let crlf = text.replace('\n', "\r\n");
    let marked = format!("\u{feff}{crlf}");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    vec![
        ("clean", text.into()),
        ("crlf", crlf.clone().into()),
        ("cr", text.replace('\n', "\r").into()),
        ("bom", marked.clone().into()),
        ("utf-16le", utf16(&marked, u16::to_le_bytes)),
        ("utf-16be", utf16(&marked, u16::to_be_bytes)),
        ("windows-1252", encoding_rs::WINDOWS_1252.encode(&crlf).0.into()),
    ]
}

fn with_input(node: &Node, args: &[&str], file: &str) -> Value {
    let output = Output::of(node.command(args).arg("--json").stdin(File::open(file).unwrap()));
    assert_eq!(output.code, 0, "{file}: {output:?}");
    output.json()
}

#[test]
fn queries_rules_tables_sidecars_and_lists_of_feeds_read_the_same_in_every_form() {
    let sandbox = Sandbox::new();
    let server = Server::new();
    let hub = sandbox.found("hub", &[]);
    let axoid = hub.publish(&["--set", &format!("title={NAME}")]);
    let declaration = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";
    let query = format!(
        "{declaration}<query>\n<AXinfoQuery><querycondition><test><field>TITLE</field>\n\
         <operator>EQ</operator><value>{NAME}</value></test></querycondition></AXinfoQuery></query>"
    );
    let search = |file: &str| {
        assert_eq!(titles(&with_input(&hub, &["search", "--xml", "-"], file)), [NAME], "{file}");
        hub.json(&["search", "--xml", file])["hits"].clone()
    };
    let rule = |file: &str| hub.json(&["rule", "add", file, "--replace"])["description"].clone();
    let table = |file: &str| {
        hub.json(&["mapping", "add", file, "--default"]);
        hub.json(&["mapping", "list"])[0]["table"].clone()
    };
    let sidecar = |file: &str| {
        hub.json(&["publish", "--id", &axoid, "--meta", file]);
        hub.json(&["show", &axoid])["metadata"]["creator"].clone()
    };
    let feeds = |file: &str| {
        let followed = hub.json(&["follow", "--import", file])["followed"].clone();
        json!([followed, hub.json(&["follow"]).as_array().unwrap().len()])
    };
    let outlines = format!(
        "{declaration}<opml><body>\n<outline xmlUrl=\"{}/{NAME}\"/>\n\
         <outline axepChannel=\"/feeds?q=Cézanne\" xmlUrl=\"{0}\"/></body></opml>",
        server.url
    );
    let association = format!("<association><mdO>{NAME}</mdO>\n<mdD>title</mdD></association>");
    type Reading<'a> = &'a dyn Fn(&str) -> Value;
    let kinds: [(&str, String, Reading<'_>); 8] = [
        ("query.xml", query, &search),
        (
            "rule.toml",
            format!("description = \"{NAME}\"\naction = \"load\"\nselection = \"*\"\n"),
            &rule,
        ),
        ("table.toml", format!("# ours\n[set]\nowner = \"{NAME}\"\n"), &table),
        ("table.xml", format!("{declaration}<mapping>\n{association}</mapping>"), &table),
        ("sidecar.toml", format!("# ours\ncreator = \"{NAME} 1\"\n"), &sidecar),
        ("sidecar.json", format!("{{\n\"creator\": \"{NAME} 2\"}}\n"), &sidecar),
        ("sidecar.xml", format!("{declaration}<a>\n<creator>{NAME} 3</creator></a>"), &sidecar),
        ("feeds.opml", outlines, &feeds),
    ];
    for (name, text, read) in kinds {
        let mut first = None;
        for (form, bytes) in saved(&text) {
            let got = read(&sandbox.write(&format!("{form}/{name}"), bytes));
            let is_whole = got.to_string().contains(NAME) || got == json!([2, 2]);
            assert!(is_whole && got == *first.get_or_insert(got.clone()), "{form}/{name}: {got}");
        }
    }
}

#[test]
fn invitations_configs_keys_and_backups_read_the_same_in_every_form() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    for (number, (form, config)) in saved(&format!("# {NAME}\nlease = \"1h\"\n")).iter().enumerate()
    {
        let in_form = |text: &str| saved(text).swap_remove(number).1;
        let save_again = |path: &str| {
            fs::write(path, in_form(&fs::read_to_string(path).unwrap())).unwrap();
        };
        let line = hub.invite(form, "leaf");
        let invitation = format!("“{}\n{}”\n", &line[..70], &line[70..]);
        let invitation = sandbox.write("invitation", in_form(&invitation));
        let mut leaf = sandbox.home(form);
        let config = sandbox.write(&format!("{form}/config.toml"), config);
        with_input(&leaf, &with_config(&["join", "-"], &[]), &invitation);
        let rewritten = fs::read_to_string(config).unwrap();
        assert!(rewritten.starts_with(&format!("# {NAME}\nlease = \"1h\"\n")), "{rewritten}");

        for file in ["config.toml", "key.pem", "certificate.pem", "authority.pem"] {
            save_again(&sandbox.path(&format!("{form}/{file}")));
        }
        leaf.start();
        let backup = sandbox.path(&format!("{form}-backup"));
        leaf.json(&["backup", &backup]);
        leaf.stop();
        save_again(&format!("{backup}/backup.json"));
        sandbox.home(&format!("{form}-restored")).json(&["restore", &backup]);
    }
}

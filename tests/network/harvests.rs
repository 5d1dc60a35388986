//! OAI-PMH in both directions: a hub as a provider, and `import URL`.

use serde_json::{Value, json};

use crate::catalogues::{import, imported};
use crate::data::data;
use crate::harness::{Node, Sandbox, each, titles, wait};
use crate::http::{Server, fetch};

const FIRST: &str = "/oai?verb=ListRecords&metadataPrefix=oai_dc";

fn response(inside: &str) -> String {
    format!(
        "<OAI-PMH xmlns='http://www.openarchives.org/OAI/2.0/'>\
         <responseDate>2020-05-06T07:08:09Z</responseDate>{inside}</OAI-PMH>"
    )
}

/// A page of records, each `IDENTIFIER=TITLE`, or without a title a deletion.
fn page(records: &[&str], token: &str) -> String {
    let record = |record: &&str| match record.split_once('=') {
        Some((id, title)) => format!(
            "<record><header><identifier>{id}</identifier></header><metadata>\
             <dc xmlns='http://www.openarchives.org/OAI/2.0/oai_dc/'>\
             <title xmlns='http://purl.org/dc/elements/1.1/'>{title}</title></dc></metadata></record>"
        ),
        None => format!(
            "<record><header status='deleted'><identifier>{record}</identifier></header></record>"
        ),
    };
    let records: String = records.iter().map(record).collect();
    response(&format!(
        "<ListRecords>{records}<resumptionToken>{token}</resumptionToken></ListRecords>"
    ))
}

fn resumed(token: &str) -> String {
    format!("/oai?verb=ListRecords&resumptionToken={token}")
}

/// A repository of this granularity, and its URL.
fn repository(granularity: &str) -> (Server, String) {
    let server = Server::new();
    let identity = format!("<Identify><granularity>{granularity}</granularity></Identify>");
    server.put("/oai?verb=Identify", response(&identity));
    let url = format!("{}/oai", server.url);
    (server, url)
}

fn published(node: &Node) -> String {
    titles(&node.json(&["search", "*", "--source", "published", "--sort", "title"])).join(" ")
}

#[test]
fn a_harvest_follows_tokens_waits_when_asked_and_withdraws_what_is_deleted() {
    let sandbox = Sandbox::new();
    let (server, url) = repository("YYYY-MM-DD");
    let hub = sandbox.found("hub", &[]);
    server.put(FIRST, page(&["a=Alba", "b=Old", "c=Cala", "x"], " 2&amp;x=1 "));
    server.put(&resumed("2%26x%3D1"), page(&["d=Duna", "b=Bora", "c"], ""));
    server.busy(FIRST, "1");
    server.busy(&resumed("2%26x%3D1"), "Sun, 06 Nov 1994 08:49:37 GMT");
    let (code, counts, said) = import(&hub, &[&url]);
    assert_eq!((code, counts, published(&hub).as_str()), (0, [3, 0, 0, 0, 0], "Alba Bora Duna"));
    assert!(said.contains("--from 2020-05-06T07:08:09Z"), "{said}");
    assert_eq!(server.answers(FIRST), [503, 200]);

    server.put(&format!("{FIRST}&from=2020-05-06"), page(&["a", "b=Brisa"], ""));
    assert_eq!(imported(&hub, &[&url, "--from", "2020-05-06T07:08:09Z"]), [0, 1, 0, 1, 0]);
    server.put(&format!("{FIRST}&from=2021-01-01"), response("<error code='noRecordsMatch'/>"));
    assert_eq!(imported(&hub, &[&url, "--from", "2021-01-01"]), [0; 5]);

    server.put(FIRST, page(&["b=Brisa"], ""));
    assert_eq!(imported(&hub, &[&url, "--prune"]), [0, 0, 1, 1, 0]);
    assert_eq!(published(&hub), "Brisa");
}

#[test]
fn a_harvest_of_a_part_or_one_that_breaks_off_prunes_nothing() {
    let sandbox = Sandbox::new();
    let (server, url) = repository("YYYY-MM-DDThh:mm:ssZ");
    let hub = sandbox.found("hub", &[]);
    server.put(FIRST, page(&["a=Alba", "b=Bora"], ""));
    imported(&hub, &[&url]);
    let first = page(&["a=Alba"], "2");
    let second = resumed("2");
    server.put(FIRST, first.clone());
    for token in 3..=102 {
        server.put(&resumed(&token.to_string()), page(&[], &(token + 1).to_string()));
    }
    for (answer, cause) in [
        (
            response("<error code='badResumptionToken'>expired</error>"),
            "badResumptionToken (expired)",
        ),
        (response("<error code='noRecordsMatch'/>"), "only a part"),
        (first.clone(), "the list loops"),
        (page(&[], "3"), "100 pages without a new record"),
        (first[..150].to_owned(), "page 2: line 1"),
        ("<html>Sign in</html>".to_owned(), "not an OAI-PMH list"),
        (" ".repeat(65 << 20), "longer than 64 MiB"),
    ] {
        server.put(&second, answer);
        let (code, [_, _, unchanged, withdrawn, _], said) = import(&hub, &[&url, "--prune"]);
        assert_eq!((code, unchanged, withdrawn), (3, 1, 0), "{said}");
        assert!(said.contains(cause) && said.contains("nothing was pruned"), "{said}");
    }
    server.busy(&second, "7200");
    let strict = hub.run(&["import", &url, "--strict"]);
    assert!(strict.code == 1 && strict.err.contains("a wait of 2h"), "{strict:?}");

    assert_eq!(hub.run(&["import", &url, "--from", "2020-01-01", "--prune"]).code, 2);
    let part = "&from=2020-01-01T00%3A00%3A00Z&until=2020-01-02T03%3A00%3A00Z&set=a%3Ab";
    server.put(&format!("{FIRST}{part}"), page(&["a=Alba"], ""));
    let copied =
        format!("{url}?verb=ListRecords&set=a:b&from=2020-01-01&until=2020-01-02T04:00:00%2B01:00");
    let (code, counts, _) = import(&hub, &[&copied, "--prune"]);
    assert_eq!((code, counts, published(&hub).as_str()), (3, [0, 0, 1, 0, 0], "Alba Bora"));

    server.put(FIRST, response("<error code='cannotDisseminateFormat'/>"));
    let with_login = url.replace("://", "://me:hush@");
    let output = hub.run(&["import", &with_login]);
    output.failed(1, &[&url, "cannotDisseminateFormat"]);
}

#[test]
fn a_url_that_is_a_file_is_imported_through_the_proxy_and_attaches_nothing_from_here() {
    let sandbox = Sandbox::new();
    let server = Server::new();
    let hub = sandbox.found("hub", &[]);
    sandbox.write("secret", "secret");
    let sheet = "identifier;title;file\n1;Alba;secret\n";
    for path in ["/works.csv?key=1", "/download"] {
        let mut command = hub.command(&["import", &server.put(path, sheet)]);
        assert!(command.current_dir(sandbox.path("")).status().unwrap().success());
    }
    assert_eq!(each(&hub.json(&["search", "alba"])["hits"], "size"), json!([null]));
    assert_eq!(server.requests(), 3);
    hub.run(&["import", &format!("{}/none.csv", server.url)]).failed(1, &["none.csv", "503"]);

    // A proxy is asked for the whole URL.
    let origin = Server::new();
    let proxy = format!("proxy.url={}", server.url);
    let url = format!("{}/far.csv", origin.url);
    server.put(&url, "title\nFar\n");
    assert_eq!(imported(&hub, &[&url, "-c", &proxy, "-c", "proxy.bypass="]), [1, 0, 0, 0, 0]);
    assert_eq!(origin.requests(), 0);
}

/// The URL at which the harvester of `member` reaches `hub`.
fn endpoint(member: &Node, hub: &str) -> Value {
    let all = member.json(&["oai"]);
    all.as_array().unwrap().iter().find(|endpoint| endpoint["hub"] == hub).unwrap().clone()
}

#[test]
fn a_hub_shows_each_harvester_what_is_for_it_and_then_what_has_gone() {
    let sandbox = Sandbox::new();
    let hubs = sandbox.chain(&["hub", "far"], &["public.listen=127.0.0.1:0", "lease=2s"]);
    let hub = &hubs[0];
    let far = &hubs[1];
    let mut studio = sandbox.attach(hub, "studio", "leaf", &[hub], &[]);
    let buyer = sandbox.attach(hub, "buyer", "consumer", &[far], &[]);
    let open = hub.publish(&[&sandbox.write("film", "frames"), "--open", "--set", "title=Open"]);
    studio.publish(&["--set", "title=Members"]);
    studio.publish(&["--set", "title=Private", "--to", "buyer"]);

    let own = endpoint(hub, "hub");
    let named = endpoint(&buyer, "hub");
    let urls = [&own["public"], &own["url"], &named["url"]].map(|url| url.as_str().unwrap());
    let mut mirrors = Vec::new();
    for (number, url) in urls.into_iter().enumerate() {
        let mirror = sandbox.found(&format!("mirror{number}"), &[]);
        imported(&mirror, &[url]);
        assert_eq!(published(&mirror), ["Open", "Members Open", "Members Open Private"][number]);
        let identity = fetch(&format!("{url}?verb=Identify"), "").body;
        assert!(identity.contains(&format!("<baseURL>{url}</baseURL>")), "{identity}");
        mirrors.push((mirror, url));
    }
    for wrong in [urls[2].replace("/hub/", "/far/"), format!("{}0", urls[2])] {
        assert_eq!(fetch(&format!("{wrong}?verb=Identify"), "").status, 403);
    }

    hub.json(&["unpublish", &open]);
    studio.stop();
    for (mirror, url) in mirrors {
        wait("the withdrawal and the end of the lease are harvested", || {
            imported(&mirror, &[url, "--from", "2020-01-01"]);
            published(&mirror).is_empty()
        });
    }
}

#[test]
fn a_sidecar_may_be_oai_dc_dspace_or_didl() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let didl = "<DIDL xmlns='urn:mpeg:mpeg21:2002:02-DIDL-NS'><Item><Descriptor><Statement>\
                <title xmlns='http://purl.org/dc/elements/1.1/'>Alba</title>\
                </Statement></Descriptor></Item></DIDL>";
    let dspace = "<dublin_core><dcvalue element='title'>Alba</dcvalue></dublin_core>";
    for text in [didl, dspace, &page(&["a=Alba"], "")] {
        let axoid = hub.publish(&["--meta", &sandbox.write("meta.xml", text)]);
        assert_eq!(hub.json(&["show", &axoid])["metadata"]["title"], json!(["Alba"]));
    }
    let two = sandbox.write("two.xml", page(&["a=Alba", "b=Bora"], ""));
    hub.run(&["publish", "--meta", &two]).failed(2, &["two.xml", "a second record"]);
}

#[test]
#[ignore = "needs AXEP_TEST_DATA"]
fn a_real_repositorys_page_has_79_records_and_comes_back_from_an_export_unchanged() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let file = sandbox.write("page.xml", data("exports/oai-listrecords-erasmus-2004.xml"));
    let read = hub.json(&["import", &file, "--dry-run"]);
    assert_eq!((read["records"].as_array().unwrap().len(), &read["deleted"]), (79, &json!(2)));
    assert_eq!(imported(&hub, &[&file]), [79, 0, 0, 0, 0]);
    let hits = hub.json(&["search", "identifier=\"hdl:1765/9\""]);
    assert_eq!(titles(&hits), ["The Causality of Supply Relationships"]);
    assert_eq!(hits["hits"][0]["metadata"]["creator"], json!(["Jong, G. de", "Nooteboom, B."]));
    hub.json(&["export", "--out", &sandbox.path("again.xml")]);
    assert_eq!(imported(&hub, &[&sandbox.path("again.xml")]), [0, 0, 79, 0, 0]);
}

//! Rules with a JavaScript body.

use super::*;

fn add_script(sandbox: &Sandbox, node: &Node, name: &str, keys: &str, body: &str) {
    let text = format!("action = 'script'\n{keys}\nscript = '''\n{body}\n'''");
    add(node, &sandbox.write(&format!("{name}.toml"), text), &[]);
}

#[test]
fn the_example_searches_downloads_loads_and_publishes() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    let shop = sandbox.join(&hub, "shop", "leaf", &[]);
    video(&sandbox, &hub, "Old", &["--set", "type=trailer", "--set", "date=2001"]);
    let newest = video(&sandbox, &hub, "New", &["--set", "type=trailer", "--set", "date=2020"]);
    add_manual(&shop, &example(&sandbox, "script.toml"), &[]);
    assert_eq!(steps(&shop.json(&["rule", "run", "script", "--dry-run"])), ["downloading New"]);
    assert_eq!(shop.json(&["transfers"]), json!([]));

    assert_eq!(steps(&run(&shop, "script", 0))[0], "downloading New");
    await_collection(&shop, "inbox", 1);
    run(&shop, "script", 0);
    assert_eq!(await_collection(&shop, "library", 1)[0]["axoid"], newest);
    let reel = hub.await_hits("title:\"trailers at shop\"", 1);
    assert_eq!(reel["hits"][0]["metadata"]["relation"], json!([newest]));
    let idle = run(&shop, "script", 0);
    assert_eq!((&idle["done"], &idle["unchanged"]), (&json!(0), &json!(3)));
}

#[test]
fn a_script_publishes_for_the_members_that_its_rule_names() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    let body = "axep.publish({ metadata: { identifier: 'a', title: 'Cut' } })";
    add_script(&sandbox, &hub, "cut", "to = ['shop']", body);
    run(&hub, "cut", 0);
    assert_eq!(collection(&hub, "published")[0]["to"], json!(["shop"]));
}

#[test]
fn a_script_publishes_from_its_folder_alone_and_downloads_only_objects() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    let private = sandbox.write("private.txt", "private");
    sandbox.write("out/film.mp4", "film");
    #[cfg(unix)]
    std::os::unix::fs::symlink(&private, sandbox.path("out/link")).unwrap();
    let server = crate::http::Server::new();
    let body = format!(
        "for (const path of [{private:?}, '../private.txt', 'link', '.']) axep.publish({{ path }});
         for (const {{ path }} of axep.files()) axep.publish({{ path, metadata: {{ cut: 2 }} }});
         for (const misuse of [
             () => axep.download('{}/a.torrent'),
             () => axep.publish({{ path: 'film.mp4', open: true }}),
         ]) try {{ misuse() }} catch (error) {{ console.log(error) }}",
        server.url
    );
    add_script(&sandbox, &hub, "fenced", "folder = 'out'", &body);
    let output = run(&hub, "fenced", 3);
    assert_eq!(
        (&output["failed"], &steps(&output)[4]),
        (&json!(4), &"published film.mp4".to_owned())
    );
    assert_says(&output["steps"][5]["detail"], "is not an AXOID");
    assert_says(&output["steps"][6]["detail"], "unknown field `open`");
    assert!(server.answers("/a.torrent").is_empty());
    assert_eq!(run(&hub, "fenced", 3)["done"], 0);

    add_script(&sandbox, &hub, "bare", "", "axep.publish({ path: 'private.txt' })");
    assert_says(&run(&hub, "bare", 3)["steps"][0]["detail"], "its rule's `folder`");
    assert_eq!(await_collection(&hub, "published", 1)[0]["metadata"]["cut"], json!(["2"]));
}

#[test]
fn a_script_is_stopped_at_its_limits_and_the_node_goes_on() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    for (name, keys, body, cause) in [
        ("slow", "timeout = '300ms'", "for (;;) try { for (;;); } catch {}", "stopped after 300ms"),
        ("greedy", "memory = '8MiB'", "for (const a = []; ; ) a.push([a])", "out of its 8.0 MiB"),
        ("wrong", "", "\naxep.search('a AND')", "on line 5: Error: axep.search: at column"),
    ] {
        add_script(&sandbox, &hub, name, keys, body);
        assert_says(&run(&hub, name, 1)["error"], cause);
        assert_says(&log(&hub, name)[0]["error"], cause);
    }
    let body = "for (const identifier of 'abc') axep.publish({ metadata: { identifier } })";
    add_script(&sandbox, &hub, "many", "limit = 2", body);
    let output = run(&hub, "many", 0);
    assert_eq!((&output["done"], &output["waiting"]), (&json!(2), &json!(1)));
}

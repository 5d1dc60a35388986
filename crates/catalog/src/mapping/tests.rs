use axep_core::object::Axoid;

use super::*;

fn record(fields: &[(&str, &str)]) -> Record {
    let mut record = Record::new("studio", Axoid::random(), 0);
    fields.iter().for_each(|(field, value)| record.metadata.add(field, value).unwrap());
    record
}

fn mapped(table: &str, fields: &[(&str, &str)]) -> String {
    let metadata = MappingTable::parse(table).unwrap().apply(&record(fields)).unwrap();
    let fields = metadata.iter().map(|(field, values)| format!("{field}={}", values.join("|")));
    fields.collect::<Vec<_>>().join(" ")
}

#[test]
fn associations_all_read_the_original_so_two_fields_can_swap() {
    let table = "[fields]\ncreator = 'contributor'\n'DC.Contributor' = 'creator'";
    let fields = [("creator", "a"), ("contributor", "b"), ("date", "1998")];
    assert_eq!(mapped(table, &fields), "contributor=a creator=b date=1998");
}

#[test]
fn a_target_keeps_its_own_values_only_if_no_source_has_any_or_it_is_its_own_source() {
    let renaming = "fields.name = 'title'";
    let both = "fields = {name = 'title', title = 'title'}";
    let fields = [("title", "a.mkv"), ("name", "Tide"), ("name", "Tide")];
    assert_eq!(mapped(renaming, &fields), "title=Tide");
    assert_eq!(mapped(renaming, &fields[..1]), "title=a.mkv");
    assert_eq!(mapped(both, &fields), "title=Tide|a.mkv");
}

#[test]
fn values_are_translated_whatever_their_case_and_accents() {
    let table =
        "fields.kind = ['media', 'type']\n[values.media]\n'Vidéo clip' = 'video'\nnone = ''";
    let fields = [("kind", "VIDEO  Clip"), ("kind", "none"), ("kind", "text")];
    assert_eq!(mapped(table, &fields), "media=video|text type=VIDEO  Clip|none|text");
}

#[test]
fn constants_win_and_fields_can_be_dropped_by_name_or_all_together() {
    let fields = [("owner", "them"), ("note", "x"), ("title", "Tide")];
    let table = "drop = ['Note']\nset = {owner = 'us', age_min = 12}\nfields.member = 'source'";
    assert_eq!(mapped(table, &fields), "age_min=12 owner=us source=studio title=Tide");
    assert_eq!(mapped("unmapped = 'drop'\nfields.note = 'rights'", &fields), "rights=x");
}

#[test]
fn the_same_associations_are_the_same_table_in_any_syntax() {
    let digest = |text| MappingTable::parse(text).unwrap().digest();
    let toml = digest("[fields]\n'r&d' = 'creator' # a comment");
    for xml in [
        "\u{feff}\n<map><name>Ours</name><all><ASSOCIATION><mdD> DC.Creator </mdD>\
         <mdO>R&amp;D</mdO></ASSOCIATION></all></map>",
        "<ax:map xmlns:ax='urn:x'><ax:association mdO='r&amp;d' mdD='creator'/></ax:map>",
    ] {
        assert_eq!(digest(xml), toml);
    }
    assert_ne!(digest("[fields]\n'r&d' = 'contributor'"), toml);
}

#[test]
fn an_error_names_its_cause_and_line() {
    let association = |inside: &str| format!("<map>\n<association>\n{inside}</association></map>");
    let many = |count| "<association mdO='a' mdD='b'/>\n".repeat(count);
    for (text, line, cause) in [
        ("# nothing".into(), 1, "empty"),
        ("\n[feilds]\na = 'b'".into(), 2, "did you mean fields?"),
        ("director = 'creator'".into(), 1, "under [fields]"),
        ("[fields]\na = 'b'\nc = d".into(), 3, "write it like"),
        ("[fields]\na = 'b'\na = 'c'".into(), 3, "duplicate"),
        ("[fields]\n\na = 'Member'".into(), 3, "set by the node"),
        ("[fields]\na = ''".into(), 2, "cannot name a field"),
        ("[fields]\na = []".into(), 2, "no target"),
        ("[fields]\ndc.title = 'name'".into(), 2, "dot in quotes"),
        ("[fields]\na = 'b'\ndrop = ['c']".into(), 3, "move it above"),
        ("[set]\nunmapped = 'drop'".into(), 2, "move it above"),
        ("[set]\nowner = 'a'\nOwner = 'b'".into(), 3, "twice"),
        ("[set]\nprice = 1.50".into(), 2, "in quotes"),
        ("[values]\nmedia = 'video'".into(), 2, "section"),
        ("[values.media]\nfilm = 'a'\nFILM = 'b'".into(), 3, "twice"),
        ("[values.media]\nfilm = ['a', 'b']".into(), 2, "one value"),
        ("\nunmapped = true".into(), 2, "\"keep\" or \"drop\""),
        ("#\n".repeat(MAX_TABLE_BYTES), MAX_TABLE_BYTES / 2 + 1, "limit"),
        ("\n<map/>".into(), 2, "add an <association>"),
        ("<?xml version='1.0'?>".into(), 1, "no element"),
        ("<!-- -->\n<!DOCTYPE map [<!ENTITY a 'b'>]><map/>".into(), 2, "DTD"),
        ("<map>\n<asociation><mdO>a</mdO></asociation></map>".into(), 2, "<association>"),
        ("<map>\n<association mdO='&a;' mdD='b'/></map>".into(), 2, "entity"),
        (association("<mdO>&a;</mdO><mdD>b</mdD>"), 3, "entity"),
        (association("<mdO>a</mdO>"), 2, "add <mdD>"),
        (association("<md0>a</md0>"), 3, "expected <mdO> or <mdD>"),
        (association("<mdO>a</mdO><mdO>b</mdO>"), 3, "only one"),
        (association("<mdO>a</mdO>\n<mdD>size</mdD>"), 4, "set by the node"),
        (association("<mdO>a</mdD>"), 3, "not well-formed"),
        (format!("<map>{}</map>", many(1001)), 1001, "over 1000 associations"),
        (format!("<map>{}</map>", "<a/>".repeat(9000)), 1, "elements"),
    ] {
        let error = MappingTable::parse(&text).unwrap_err();
        let is_plain = !error.cause.contains('\n') && !error.cause.contains("query");
        assert!(error.line == line && error.cause.contains(cause) && is_plain, "{cause}: {error}");
    }
}

#[test]
fn a_table_cannot_multiply_a_record_beyond_its_limit() {
    let record = record(&[("note", &"x".repeat(MAX_RECORD_BYTES / 2))]);
    assert!(MappingTable::parse("fields.note = ['a', 'b']").unwrap().apply(&record).is_ok());
    assert!(MappingTable::parse("fields.note = ['a', 'b', 'c']").unwrap().apply(&record).is_err());
}

//! Loading, as the command line shows it. The reader's own tests cover each form of file.

use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::process::Stdio;

use crate::harness::{LISTEN, Server, coldfork};
use crate::{Data, collectors};

/// What `coldfork serve` says as it fails.
fn refusal(args: &[&str]) -> String {
    let output =
        coldfork().args(["serve", "-w1", "-b", "127.0.0.1:0"]).args(args).output().unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1), "{said}");
    said
}

fn serve_from_pipe(content: String, args: &[&str]) -> Server {
    let (reader, mut writer) = std::io::pipe().unwrap();
    std::thread::spawn(move || writer.write_all(content.as_bytes()));
    let mut command = coldfork();
    command.args(["serve", "-w1", "--data", "/dev/stdin"]).args(LISTEN).args(args);
    Server::spawn(command.stdin(Stdio::from(reader))).ready()
}

#[test]
fn the_log_counts_records_and_dropped_links() {
    let content =
        r#"{"page": 1, "rows": [{"sku": 1, "see": [2, 3, 3]}, {"sku": "2", "see": [1, {}]}]}"#;
    let server = serve_from_pipe(content.into(), &["--id-field", "sku", "--links-field", "see"]);
    let warning = server.wait_for("some links name no record");
    assert_eq!(warning["dropped_links"], 3);
    assert_eq!([&warning["level"], &warning["example"]], ["warn", "\"3\""]);
    let loaded = server.wait_for("catalog loaded");
    assert_eq!([&loaded["records"], &loaded["links"], &loaded["dropped_links"]], [2, 2, 3]);
    assert!(loaded["heap_bytes"].as_u64() > Some(0) && loaded["seconds"].is_number());
    assert_eq!(server.get("/records/1").text(), r#"{"sku":1,"see":["2"]}"#);
    assert_eq!(loaded["example"], "/records/1");
    assert_eq!(server.get("/records/3").status, 404);
}

#[test]
fn standard_input_may_be_a_socket() {
    let (mut ours, theirs) = UnixStream::pair().unwrap();
    ours.write_all(br#"{"id":1}"#).unwrap();
    drop(ours);
    let mut command = coldfork();
    command.args(["serve", "-w1", "--data", "-"]).args(LISTEN).stdin(OwnedFd::from(theirs));
    assert_eq!(Server::spawn(&mut command).ready().get("/records/1").status, 200);
}

#[test]
fn one_object_that_may_be_a_record_or_a_wrapper_is_a_record_with_a_warning() {
    let server = serve_from_pipe(r#"{"id":"all","rows":[{"id":1},{"id":2}]}"#.into(), &[]);
    server.wait_for("the file is read as one record");
    assert_eq!(server.get("/records/all").status, 200);
}

#[test]
fn each_collector_takes_its_own_settings_from_any_layer_and_refuses_the_rest() {
    let nurseries = "generation hybrid minimark incminimark";
    let tracing = format!("marksweep semispace markcompact {nurseries}");
    let settings = [
        ("threshold", "500,5,5", "refcount"),
        ("nursery-size", "1MiB", nurseries),
        ("growth-factor", "1.5", &tracing),
        ("max-growth", "1.2", "minimark incminimark"),
        ("marking-step", "1MiB", "incminimark"),
        ("heap-limit", "1GiB", &format!("refcount {tracing}")),
    ];
    for (name, value, owners) in settings {
        let file = Data::new(format!("{name} = {value:?}"));
        let variable = format!("COLDFORK_{}", name.to_uppercase().replace('-', "_"));
        for (gc, layer) in collectors().zip((0..3).cycle()) {
            let mut command = coldfork();
            command.args(["serve", "--check-config", "--gc", gc]);
            match layer {
                0 => command.arg(format!("--{name}={value}")),
                1 => command.env(&variable, value),
                _ => command.args(["--config", file.path()]),
            };
            let output = command.output().unwrap();
            let said = String::from_utf8(output.stderr).unwrap();
            let has_it = owners.split(' ').any(|owner| owner == gc);
            assert_eq!(output.status.success(), has_it, "{name}, {gc}: {said}");
            assert!(has_it || said.contains(&format!("the {gc} collector has no ")), "{said}");
        }
    }
}

#[test]
fn a_repeated_id_is_an_error_with_its_line() {
    let data = Data::new("{\"id\":7,\"links\":[8]}\n{\"id\":8}\n\n{\"id\":\"7\"}\n");
    let said = refusal(&["--data", data.path()]);
    assert!(said.contains(&format!("error: cannot read records from {}\n", data.path())), "{said}");
    assert!(said.contains("line 4: the id \"7\" is repeated") && said.contains("help: "), "{said}");
}

#[test]
fn flags_that_cannot_work_are_refused_with_the_reason() {
    let cases: [(&[&str], &str); 7] = [
        (&["--data", "/no/such/file"], "No such file"),
        (&["--data", "/"], "it is a directory"),
        (&["--data", "/dev/null"], "there are no records"),
        (&["app:main", "--records", "5"], "--records=5 is for the demo catalog"),
        (&["--id-field", "sku"], "do not apply to a generated catalog"),
        (&["--gc", "minimark", "--growth-factor", "1"], "must be above 1"),
        (&["--heap-limit", "4MiB"], "raise --heap-limit"),
    ];
    for (args, expected) in cases {
        let said = refusal(args);
        assert!(said.contains(expected), "{args:?}: {said}");
    }
}

#[test]
fn a_file_that_is_not_json_is_named_for_what_it_is() {
    let wide: Vec<u8> =
        "\u{feff}id\tname\r\n1\tx".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let cases: [(&[u8], &str); 11] = [
        (b"id,name\n", "a CSV table,"),
        (b"id\r\noak\r\nbeech\r\n", "a list, or a CSV table of one column"),
        (b"id|name\n1|oak\n", "a table with bars"),
        (b"id,name,links\n1,oak,2\n", "a CSV table,"),
        (b"\xef\xbb\xbf\"id\",\"name\"\r\n\"1\",\"Zo\xeb\"\r\n", "a CSV table,"),
        (b"Trees\n\nid;height\n1;2,5\n2;4\n", "a CSV table with semicolons"),
        (&wide, "a tab-separated table"),
        (b"PK\x03\x04\x14\0[Content_Types].xml..PK\x03\x04xl/workbook.xml", "an Excel spreadsheet"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "an Excel spreadsheet"),
        (b"SQLite format 3\0\x10\0", "an SQLite database"),
        (b"<!doctype html>\n<title>Not found</title>", "XML or HTML"),
    ];
    for (content, what) in cases {
        let said = refusal(&["--data", Data::new(content).path()]);
        assert!(said.contains(&format!("the file is {what}")), "{said}");
        assert!(said.contains("must be JSON") && said.contains("help: "), "{said}");
    }
}

#[test]
fn a_load_is_refused_before_it_takes_much_more_than_the_heap_limit() {
    let small_values = format!(r#"{{"id":1,"a":[{}0]}}"#, "0,".repeat(25 << 20));
    let wrapped = format!(r#"{{"rows":[{small_values}]}}"#);
    let long_text = format!(r#"{{"id":1,"a":"{}"}}"#, "x".repeat(60 << 20));
    let linking = |id| format!(r#"{{"id":{id},"links":["{}"]}}"#, "x".repeat(1 << 16));
    for content in [small_values, wrapped, long_text, (0..2000).map(linking).collect()] {
        let data = Data::new(content);
        // A load that passes this cap aborts, and says nothing of the flag.
        let mut capped = Command::new("sh");
        capped.args([
            "-c",
            r#"ulimit -d 110000 && exec "$@""#,
            "sh",
            env!("CARGO_BIN_EXE_coldfork"),
        ]);
        capped.args(["serve", "--heap-limit", "8MiB", "--data", data.path()]).args(LISTEN);
        let said = String::from_utf8(capped.output().unwrap().stderr).unwrap();
        assert!(said.contains("raise --heap-limit"), "{said}");
    }
}

#[test]
fn a_wrapped_array_larger_than_any_record_streams_through() {
    // A repeated name drops the long text, so the file is large and its heap small.
    let record = |id| format!(r#"{{"id":{id},"text":"{}","text":0}}"#, "x".repeat(1 << 16));
    let records: Vec<_> = (0..1100).map(record).collect();
    let data = Data::new(format!(r#"{{"id":"all","rows":[{}],"next":null}}"#, records.join(",")));
    let server = Server::start(&["-w1", "--data", data.path()]);
    assert_eq!(server.get("/records/1099").text(), r#"{"id":1099,"text":0}"#);

    let master = &server.stats()["masters"][0]["pid"];
    let status = std::fs::read_to_string(format!("/proc/{master}/status")).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    assert!(peak.unwrap().trim().parse::<u64>().unwrap() < 48 << 10, "{peak:?} KiB");
}

#[test]
fn the_generated_catalog_is_the_same_each_time() {
    let walk = || Server::start(&["-w1", "--records", "500"]).get("/records/item-499/related");
    let first = walk();
    assert!(first.json().as_array().unwrap().len() > 3);
    assert_eq!(first.body, walk().body);
}

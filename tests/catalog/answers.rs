//! The answers are the reference's, byte for byte.

use fastrand::Rng;

use crate::harness::Server;
use crate::reference::Reference;
use crate::{Data, MODES, collectors};

const CORNERS: &str = include_str!("corners.jsonl");

const IDS: &str = "a %61 b first 7 7.0 07 1e+16 1.5 1.50 123456789012345678901234567890 %ED%A0%80 \
                   inf Infinity 0 -0 None c+d c%20d c%2Bd  related %FF %F0%9F %zz %25zz gone";

const QUERIES: &str = "depth=0 depth=1 depth=8 depth=9 limit=0 limit=1 limit=3 limit=1000 limit=1001 \
    depth= depth depth=&depth=1 depth=1&depth=x depth=x&depth=1 depth=-1 depth=+1 depth=%2B1 depth=1+ \
    depth=1.0 depth=001 depth=%31 %64epth=1 +depth=1 DEPTH=1 depth=%D9%A1 depth=%FF depth=1=1 depth==1 \
    depth=1;limit=1 &&limit=2& limit=x&depth=x limit=99999999999999999999999 other=%&=1 ?depth=1 ";

const PATHS: &str = "/ /healthz /healthz/ /healthz?x=1 /health%7A //healthz /records /records/a/ \
    /records/a/related/ /records/a/%72elated /records/a/other /Records/a /records/a?depth=x \
    /records/gone/related?depth=x /records/b/../a";

#[test]
fn every_corner_is_answered_as_the_reference_answers_it() {
    let of_id = |id| [format!("/records/{id}"), format!("/records/{id}/related?depth=8")];
    let targets = (IDS.split(' ').flat_map(of_id))
        .chain(QUERIES.split(' ').map(|query| format!("/records/a/related?{query}")))
        .chain(PATHS.split(' ').map(String::from));
    let data = Data::new(CORNERS);
    let Some(reference) = Reference::ask(&data, targets.collect()) else { return };
    for gc in collectors() {
        reference.check(&Server::start(&["-w1", "--data", data.path(), "--gc", gc]), gc);
    }
}

#[test]
fn every_collector_in_every_mode_answers_alike_while_it_collects() {
    let mut random = Rng::with_seed(1);
    let record = |id| {
        let links: Vec<_> = (0..random.u8(..9)).map(|_| random.u16(..1100)).collect();
        format!("{{\"id\":{id},\"ratio\":{},\"links\":{links:?}}}\n", random.f32())
    };
    let data = Data::new((0..1000).map(record).collect::<String>());
    // More walks than are kept, so that some become garbage.
    let targets = (0..1300).map(|n| format!("/records/{}/related?limit={}", n % 1010, n % 12));
    let Some(reference) = Reference::ask(&data, targets.collect()) else { return };
    for gc in collectors() {
        let eager = match gc {
            "refcount" => Some("--threshold=50,2,2"),
            "generation" | "hybrid" | "minimark" | "incminimark" => Some("--nursery-size=64KiB"),
            _ => None,
        };
        for mode in MODES {
            let args = ["-w1", "--data", data.path(), "--gc", gc, "--mode", mode];
            let server = Server::start(&[&args, eager.as_slice()].concat());
            reference.check(&server, &format!("{gc}, {mode}"));
            if eager.is_some() {
                assert_eq!(server.of_workers("collections")[0] == 0, mode == "disabled", "{gc}");
            }
        }
    }
}

#[test]
fn an_id_may_hold_a_slash_and_links_may_be_null() {
    let data = Data::new(r#"{"id":"a/related","links":null} {"id":"a","links":["a/related"]}"#);
    let server = Server::start(&["-w1", "--data", data.path()]);
    assert_eq!(server.get("/records/a%2Frelated").text(), r#"{"id":"a/related","links":null}"#);
    assert_eq!(server.get("/records/a%2Frelated/related").text(), "[]");
}

#[test]
fn every_method_is_answered_as_get_is_and_head_has_no_body() {
    let server = Server::start(&["-w1", "--records", "10"]);
    let mut client = server.connect();
    let body = client.get("/records/item-1").unwrap().body;
    client.send("HEAD /records/item-1 HTTP/1.1\r\nhost: test\r\nx-mine: 1\r\n\r\n").unwrap();
    let head = client.head().unwrap();
    assert_eq!(head.header("content-length"), Some(&*body.len().to_string()));
    assert_eq!(head.header("x-mine"), None);
    client
        .send("POST /records/item-1 HTTP/1.1\r\nhost: test\r\ncontent-length: 2\r\n\r\n{}")
        .unwrap();
    assert_eq!(client.reply().unwrap().body, body);
}

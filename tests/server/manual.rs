//! The help, and what is made from it.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::harness::coldfork;
use crate::trial;

const COMMANDS: [&str; 7] = ["serve", "compare", "report", "inspect", "profile", "top", "doctor"];

fn printed(args: &[&str]) -> String {
    let output = coldfork().args(args).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn each_command_has_an_example_and_a_man_page() {
    let folder = tempfile::tempdir().unwrap();
    printed(&["man", folder.path().to_str().unwrap()]);
    for command in COMMANDS {
        assert!(
            printed(&[command, "--help"]).contains(&format!("  coldfork {command}")),
            "{command}"
        );
        let page = std::fs::read_to_string(folder.path().join(format!("coldfork-{command}.1")));
        let examples = page.unwrap().split_once(".SH EXAMPLES\n.nf\n").expect(command).1.to_owned();
        assert!(examples.lines().any(|line| line.starts_with(&format!("coldfork {command}"))));
    }
    assert!(printed(&["man", "serve"]).contains(".TH coldfork-serve 1"));
    assert!(printed(&["man"]).contains(".TH coldfork 1"));
}

#[test]
fn bash_completes_a_flag() {
    let ask = "COMP_WORDS=(coldfork serve --grace) COMP_CWORD=2\n\
               _coldfork coldfork --grace serve; echo ${COMPREPLY[@]}";
    let mut bash =
        Command::new("bash").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let script = printed(&["completions", "bash"]) + ask;
    bash.stdin.take().unwrap().write_all(script.as_bytes()).unwrap();
    assert_eq!(bash.wait_with_output().unwrap().stdout, b"--graceful-timeout\n");
}

#[test]
fn the_manual_names_every_setting() {
    let docs = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/docs")).unwrap();
    let docs: String =
        docs.filter_map(|page| std::fs::read_to_string(page.ok()?.path()).ok()).collect();
    let settings = printed(&["serve", "--check-config"]);
    let keys = settings.lines().filter_map(|line| line.trim_start_matches("# ").split(' ').next());
    let missing = keys.filter(|key| *key != "app" && !docs.contains(&format!("--{key}")));
    assert_eq!(Vec::from_iter(missing), [""; 0]);
}

#[test]
fn the_manual_names_every_metric() {
    let page = trial::start(&["-w1", "--max-workers=2"]).get_admin("/metrics").text();
    let types = page.lines().filter_map(|line| line.strip_prefix("# TYPE coldfork_"));
    let names: Vec<_> = types.filter_map(|line| line.split(' ').next()).collect();
    assert!(names.contains(&"requests_total"));
    for name in names {
        assert!(include_str!("../../docs/operations.md").contains(&format!("`{name}`")), "{name}");
    }
}

#[test]
fn gunicorns_arguments_alone_are_pointed_to_serve() {
    let advised = |args: &[&str]| {
        let output = coldfork().args(args).output().unwrap();
        assert_eq!(output.status.code(), Some(2), "{output:?}");
        String::from_utf8_lossy(&output.stderr).contains("after `coldfork serve`")
    };
    assert!(advised(&["mysite.wsgi:application", "-w", "8"]) && advised(&["-w8", "mysite"]));
    assert!(!advised(&["comapre"]) && !advised(&["--no-such-flag"]));
}

#[test]
fn every_link_in_the_manual_leads_somewhere() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let docs = std::fs::read_dir(root.join("docs")).unwrap().map(|page| page.unwrap().path());
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    let pages = docs.filter(|page| page.extension().is_some_and(|it| it == "md"));
    for page in pages.chain(["README.md", "CONTRIBUTING.md"].map(|name| root.join(name))) {
        let text = std::fs::read_to_string(&page).unwrap();
        let links = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, section) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            assert!(target.exists(), "{link} in {page:?}");
            if !section.is_empty() {
                let text = std::fs::read_to_string(target).unwrap();
                let mut headings = text.lines().filter(|line| line.starts_with('#'));
                assert!(headings.any(|line| anchor(line) == section), "{link} in {page:?}");
            }
        }
    }
}

//! Flags, variables and the file.

use toml::Table;

use crate::harness::coldfork;

/// What `--check-config` prints, or the error.
fn check(
    file: impl AsRef<[u8]>,
    variables: &[(&str, &str)],
    flags: &[&str],
) -> Result<Table, String> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("a.toml"), file).unwrap();
    let mut command = coldfork();
    command.current_dir(&folder).args(["serve", "--check-config", "-c", "a.toml"]).args(flags);
    let output = command.envs(variables.iter().copied()).output().unwrap();
    match output.status.code() {
        Some(0) => Ok(String::from_utf8(output.stdout).unwrap().parse().unwrap()),
        Some(1 | 2) => Err(String::from_utf8(output.stderr).unwrap()),
        _ => panic!("{output:?}"),
    }
}

#[test]
fn a_flag_beats_a_variable_which_beats_the_file_which_beats_the_platform() {
    let file = "workers = 3\nbacklog = 3\nmax_requests = 3\nbind = [':1', ':2']";
    let variables = [
        ("COLDFORK_BACKLOG", "2"),
        ("COLDFORK_MAX_REQUESTS", "2"),
        ("WEB_CONCURRENCY", "4"),
        ("PORT", "4"),
        ("COLDFORK_SERVICE_HOST", "is for Kubernetes to set"),
    ];
    let settings = check(file, &variables, &["--max-requests", "1"]).unwrap();
    let number = |key: &str| settings[key].as_integer().unwrap();
    assert_eq!(["max-requests", "backlog", "workers"].map(number), [1, 2, 3]);
    assert_eq!(settings["bind"], vec!["0.0.0.0:1", "0.0.0.0:2"].into());

    let settings = check("", &variables, &[]).unwrap();
    assert_eq!((&settings["workers"], &settings["bind"]), (&4.into(), &vec!["0.0.0.0:4"].into()));
}

#[test]
fn a_source_of_records_on_the_command_line_overrules_the_files() {
    let settings = check("data = 'missing.jsonl'", &[], &["--records", "5"]).unwrap();
    assert!(!settings.contains_key("data") && settings["records"] == 5.into());
}

#[test]
fn what_it_prints_reads_back_as_the_same_from_a_file_and_from_variables() {
    let flags = ["-w2", "-b:1", "-b[::1]:2", "--threshold=1,2,3", "--log-file=a\"b", "-t1.5"];
    let settings = check("", &[], &flags).unwrap();
    assert_eq!(check(settings.to_string(), &[], &[]).unwrap(), settings);

    fn text(value: &toml::Value) -> String {
        match value {
            toml::Value::Array(items) => items.iter().map(text).collect::<Vec<_>>().join(","),
            other => other.as_str().map_or(other.to_string(), String::from),
        }
    }
    let name = |key: &str| format!("COLDFORK_{}", key.to_uppercase().replace('-', "_"));
    let owned: Vec<_> = settings.iter().map(|(key, value)| (name(key), text(value))).collect();
    let variables: Vec<_> = owned.iter().map(|(name, value)| (&**name, &**value)).collect();
    assert_eq!(check("", &variables, &[]).unwrap(), settings);
}

#[test]
fn the_last_of_a_repeated_flag_wins_and_binds_add_up() {
    let settings = check("", &[], &["-w2", "-b:1", "-w3", "-b:2"]).unwrap();
    assert_eq!(settings["workers"], 3.into());
    assert_eq!(settings["bind"], vec!["0.0.0.0:1", "0.0.0.0:2"].into());
}

#[test]
fn a_flag_that_only_gunicorn_has_gets_advice() {
    for (flag, advice) in [
        ("-kgthread", "--threads"),
        ("--limit-request-field_size=9", "--max-header-size"),
        ("--reload-engine", "HUP"),
        ("--wokers", "--workers"),
    ] {
        let error = check("", &[], &[flag]).unwrap_err();
        assert!(error.contains(advice), "{error}");
    }
}

#[test]
fn a_pipe_is_refused_because_it_cannot_be_read_twice() {
    let output = coldfork()
        .args(["serve", "--check-config", "-c/dev/stdin"])
        .stdin(std::process::Stdio::piped())
        .output();
    assert!(String::from_utf8(output.unwrap().stderr).unwrap().contains("it is a pipe"));
}

#[test]
fn a_file_may_have_been_saved_on_windows() {
    let text = "\u{feff}# é\r\nworkers = 7\r\n";
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [text.as_bytes(), &utf16] {
        assert_eq!(check(file, &[], &[]).unwrap()["workers"], 7.into());
    }
}

#[test]
fn an_error_names_the_place_and_the_fix() {
    let deep = format!("bind = {}", "[".repeat(100_000));
    for (file, variable, expected) in [
        ("\nwokers = 2", ("", ""), &["a.toml", "line 2", "did you mean \"workers\"?"][..]),
        ("worker_class = 'sync'", ("", ""), &["line 1", "gunicorn's worker_class", "--threads"]),
        ("workers = 0", ("", ""), &["workers in a.toml, line 1", "not in 1..=512"]),
        ("timeout = 'soon'", ("", ""), &["timeout in a.toml", "soon"]),
        ("mode = 'frozn'", ("", ""), &["mode in a.toml", "frozen"]),
        ("workers = 1\nworkers = 2", ("", ""), &["line 2"]),
        ("[server]\nworkers = 2", ("", ""), &["[server] is a table"]),
        ("workers: 2", ("", ""), &["line 1", "key = "]),
        (&deep, ("", ""), &["line 1"]),
        (&"#".repeat(2 << 20), ("", ""), &["larger than 1 MiB"]),
        ("", ("COLDFORK_WORKRES", "2"), &["did you mean COLDFORK_WORKERS?"]),
        ("", ("COLDFORK_BIND", "a:b"), &["COLDFORK_BIND", "is no port"]),
        ("", ("FORWARDED_ALLOW_IPS", "::1,all"), &["FORWARDED_ALLOW_IPS", "all"]),
        ("", ("WEB_CONCURRENCY", "many"), &["WEB_CONCURRENCY", "many"]),
    ] {
        let variables = if variable.0.is_empty() { &[][..] } else { &[variable] };
        let error = check(file, variables, &[]).unwrap_err();
        assert!(expected.iter().all(|part| error.contains(part)), "{expected:?}: {error}");
    }
}

#[test]
fn a_mangled_file_is_read_or_refused_and_never_crashes_it() {
    let sample = check("", &[], &["-b:1", "--threshold=1,2,3"]).unwrap().to_string();
    let (mut rng, mut refused) = (fastrand::Rng::with_seed(5), 0);
    for _ in 0..100 {
        let mut file = sample.clone().into_bytes();
        let at = rng.usize(..file.len());
        let pieces: [&[u8]; 8] =
            [b"", b"\"", b"[", b"\xff", b"-", b"\\u0000", b"1e999", b"9999999999999"];
        file.splice(at..=at, rng.choice(pieces).unwrap().iter().copied());
        refused += u32::from(check(&file, &[], &[]).is_err());
    }
    assert!(refused > 50);
}

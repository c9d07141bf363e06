//! The package that holds a binary's debug symbols, from the package manager's own records.

use std::io::Read;
use std::path::{Path, PathBuf};

use crate::proc;

const LARGEST_RECORD: u64 = 64 << 20;

/// The command that installs the symbols of `path`, which is a file of the system under `root`.
pub(super) fn install_command(root: &Path, path: &str) -> Option<String> {
    // Where /lib leads to /usr/lib, a package may list either name.
    let names = [path, path.strip_prefix("/usr").unwrap_or(path)];
    if let Some(package) = debian_owner(root, names) {
        Some(format!("apt install {}", debian_symbols(&package)))
    } else if let Some(origin) = alpine_origin(root, names) {
        Some(format!("apk add {origin}-dbg"))
    } else {
        let has_rpm =
            ["usr/lib/sysimage/rpm", "var/lib/rpm"].iter().any(|it| root.join(it).exists());
        let is_packaged = has_rpm && path.starts_with("/usr/") && !path.starts_with("/usr/local/");
        let path = shlex::try_quote(path).ok().filter(|_| is_packaged)?;
        Some(format!("dnf debuginfo-install $(rpm -qf {path})"))
    }
}

fn debian_owner(root: &Path, names: [&str; 2]) -> Option<String> {
    let lists = root.join("var/lib/dpkg/info").read_dir().ok()?.flatten();
    lists.map(|list| list.path()).find_map(|list| {
        let package = list.file_name()?.to_str()?.strip_suffix(".list")?.split(':').next()?;
        let owns = read(&list)?.lines().any(|line| names.contains(&line));
        (owns && is_name(package)).then(|| package.to_owned())
    })
}

/// Nearly all are built as `-dbgsym`. These are the ones that servers meet which are not.
fn debian_symbols(package: &str) -> String {
    let python = package.strip_prefix("lib").unwrap_or(package).strip_prefix("python3.");
    let minor = python.and_then(|rest| rest.split(|it: char| !it.is_ascii_digit()).next());
    match (package, minor) {
        ("libc6", _) => "libc6-dbg".to_owned(),
        (_, Some(minor)) => format!("python3.{minor}-dbg"),
        _ => format!("{package}-dbgsym"),
    }
}

/// A package's lines give its origin (`o:`), and then each folder (`F:`) with its files (`R:`).
fn alpine_origin(root: &Path, names: [&str; 2]) -> Option<String> {
    let (mut origin, mut folder) = ("", PathBuf::new());
    for line in read(&root.join("lib/apk/db/installed"))?.lines() {
        match line.split_once(':') {
            Some(("o", name)) => origin = name,
            Some(("F", name)) => folder = Path::new("/").join(name),
            Some(("R", file)) if names.iter().any(|&name| folder.join(file) == Path::new(name)) => {
                return is_name(origin).then(|| origin.to_owned());
            }
            _ => {}
        }
    }
    None
}

/// The records may be a container's, and the name ends up in a command that the user will paste.
fn is_name(name: &str) -> bool {
    name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.chars().all(|it| it.is_ascii_alphanumeric() || "+-._".contains(it))
}

fn read(path: &Path) -> Option<String> {
    let mut bytes = Vec::new();
    proc::open_regular(path)?.take(LARGEST_RECORD).read_to_end(&mut bytes).ok()?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn command(record: &str, content: &str, path: &str) -> Option<String> {
        let root = tempfile::tempdir().unwrap();
        fs::create_dir_all(root.path().join(record).parent().unwrap()).unwrap();
        fs::write(root.path().join(record), content).unwrap();
        install_command(root.path(), path)
    }

    #[test]
    fn each_distribution_gets_its_own_command() {
        let debian = |list: &str| {
            command(&format!("var/lib/dpkg/info/{list}.list"), "/.\n/lib/x.so\n", "/usr/lib/x.so")
        };
        assert_eq!(debian("redis-tools").unwrap(), "apt install redis-tools-dbgsym");
        assert_eq!(debian("libc6:amd64").unwrap(), "apt install libc6-dbg");
        assert_eq!(debian("libpython3.11-minimal:arm64").unwrap(), "apt install python3.11-dbg");
        assert_eq!(debian("a;b"), None);

        let installed = "P:a\no:a\nF:bin\nR:x.so\n\nP:ruby-libs\no:ruby\nF:usr/lib\nR:x.so\n";
        let alpine = |path| command("lib/apk/db/installed", installed, path);
        assert_eq!(alpine("/usr/lib/x.so").unwrap(), "apk add ruby-dbg");
        assert_eq!(alpine("/opt/x.so"), None);

        let fedora = command("var/lib/rpm/rpmdb.sqlite", "", "/usr/bin/php").unwrap();
        assert_eq!(fedora, "dnf debuginfo-install $(rpm -qf /usr/bin/php)");
    }
}

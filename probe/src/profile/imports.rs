//! The Python modules that workers imported for themselves, from the paths in their perf maps.

use std::path::Path;

use super::data::Profile;
use crate::verdict::Cause;

/// How many modules a cure names.
const MOST: usize = 4;

/// Those that cost most come first. `command` started the program.
pub(super) fn largest(profile: &Profile, command: &[String]) -> Vec<String> {
    let late = profile.growth.iter().filter(|it| it.cause == Cause::NotPreloaded);
    let least = late.clone().next().map_or(0, |it| it.bytes / 10);
    let files = late
        .take_while(|it| it.bytes >= least)
        .filter_map(|it| it.name.strip_prefix("py::<module>:").map(Path::new));
    // Python searches the script's folder, and most servers add the working directory.
    let scripts = command.iter().filter(|word| word.ends_with(".py"));
    let scripts = Vec::from_iter(scripts.filter_map(|word| std::fs::canonicalize(word).ok()));
    let here = std::env::current_dir().ok();
    let roots = Vec::from_iter(scripts.iter().filter_map(|it| it.parent()).chain(here.as_deref()));
    let imported = files.filter(|&file| scripts.iter().all(|script| script != file));
    imported.filter_map(|file| module_name(file, &roots)).take(MOST).collect()
}

/// `None` if nothing shows where on the module path the file is.
fn module_name(file: &Path, roots: &[&Path]) -> Option<String> {
    let is_library = |folder: &&Path| {
        let name = folder.file_name().and_then(|it| it.to_str()).unwrap_or_default();
        ["site-packages", "dist-packages"].contains(&name)
            || name.starts_with("python3.") && folder.join("os.py").exists()
    };
    let mut folders = file.ancestors().skip(1);
    let root = folders.clone().find(is_library).or_else(|| {
        let outside = folders.find(|folder| !folder.join("__init__.py").exists())?;
        (Some(outside) != file.parent() || roots.contains(&outside)).then_some(outside)
    })?;
    let path = file.strip_prefix(root).ok()?.to_str()?.strip_suffix(".py")?;
    Some(path.strip_suffix("/__init__").unwrap_or(path).replace('/', "."))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_gets_the_name_that_imports_it_or_none() {
        let project = tempfile::tempdir().unwrap();
        let project = project.path();
        std::fs::create_dir_all(project.join("src/shop")).unwrap();
        std::fs::write(project.join("src/shop/__init__.py"), "").unwrap();
        for (file, name) in [
            ("src/shop/prices.py", Some("shop.prices")),
            ("src/shop/__init__.py", Some("shop")),
            ("tasks.py", Some("tasks")),
            ("env/site-packages/google/protobuf/__init__.py", Some("google.protobuf")),
            ("plugins/tasks.py", None),
        ] {
            assert_eq!(module_name(&project.join(file), &[project]).as_deref(), name);
        }
    }
}

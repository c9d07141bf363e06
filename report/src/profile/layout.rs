//! What a profile says, and in what order.

use std::cmp::Reverse;

use coldfork_format::units;
use coldfork_probe::Cause;
use coldfork_probe::profile::{ByKind, Function, Kind, Named, Origin, Process, Profile, TRUNCATED};

use super::kinds;
use crate::document::{Block, Document};
use crate::value::Value;

/// The functions that stand between the cause and the cure.
const EVIDENCE: usize = 3;

/// A function with less of the growth than one part in this many is left to the JSON.
const FINEST: u64 = 200;

/// `figures` are for the page.
pub(super) fn document(profile: &Profile, figures: Vec<Block>) -> Document {
    let mut blocks = Vec::from_iter(verdict(profile));
    blocks.extend(totals(profile));
    blocks.push(growth(profile));
    blocks.extend(figures);
    let named = |named: &Named| (named.faults, vec![Value::Text(named.name.clone())]);
    let process = |it: &Process| (it.faults, vec![Value::Id(it.pid), Value::Text(it.name.clone())]);
    let functions = profile.functions.iter().map(|it| (it.faults, vec![placed(it)]));
    let scripts = profile.script_functions.iter().map(named);
    let processes = profile.processes.iter().filter(|it| it.faults.total() > 0).map(process);
    blocks.extend([
        match profile.script_functions.is_empty() {
            true => first_touches(profile, functions.clone()),
            false => first_touches(profile, scripts.clone()),
        },
        ranking(profile, "Functions", &["function"], functions),
        ranking(profile, "Script functions", &["function"], scripts),
        ranking(profile, "Mappings", &["mapping"], profile.mappings.iter().map(named)),
        ranking(profile, "Processes", &["pid", "name"], processes),
    ]);
    blocks.extend(heaviest_stack(profile));
    blocks.extend(shortfalls(profile).into_iter().chain(profile.notes.clone()).map(Block::Note));
    Document { title: format!("Page faults of {}", profile.target), blocks }
}

fn verdict(profile: &Profile) -> Option<Block> {
    let verdict = profile.verdict.clone()?;
    let is_its = |origin: &&Origin| origin.cause == verdict.cause;
    let origins = Vec::from_iter(profile.growth.iter().filter(is_its).take(EVIDENCE));
    let all = all_growth(profile);
    let large = origins.iter().filter(|it| it.bytes > (origins[0].bytes / 20).max(all / FINEST));
    let row = |it: &&Origin| vec![Value::Share(it.bytes, all), Value::text(&it.name)];
    Some(Block::Verdict(verdict, large.map(row).collect()))
}

fn all_growth(profile: &Profile) -> u64 {
    profile.growth.iter().fold(0, |all, origin| all.saturating_add(origin.bytes))
}

fn totals(profile: &Profile) -> Vec<Block> {
    let ByKind { cow, reused, first_touch, file, shared, access_flag } = profile.faults;
    let copied = profile.faults.copies().saturating_mul(profile.page_bytes);
    let mut text = format!(
        "{} faults in {}: {} copy-on-write ({} copied), {} first touch, {} file. {} samples lost.",
        units::count(profile.faults.total()),
        Value::Seconds(Some(profile.seconds)),
        units::count(cow),
        units::bytes(copied),
        units::count(first_touch),
        units::count(file),
        units::count(profile.lost),
    );
    for (count, what) in [
        (
            reused,
            "of the copy-on-write faults reused a page that was no longer shared, and copied nothing",
        ),
        (shared, "more were in shared memory, which costs no process any private memory"),
        (access_flag, "more only marked a page as accessed"),
    ] {
        text.extend((count > 0).then(|| format!(" {} {what}.", units::count(count))));
    }
    let tiles = vec![
        (Value::count(cow), "copy-on-write faults"),
        (Value::Bytes(Some(copied)), "copied"),
        (Value::count(first_touch), "first touches"),
        (Value::count(file), "file faults"),
        (Value::count(profile.lost), "samples lost"),
    ];
    vec![Block::Paragraph(text), Block::Tiles(tiles)]
}

/// Copies and new memory in one order, so that a leak leads as readily as a collector does.
fn growth(profile: &Profile) -> Block {
    let all = all_growth(profile);
    let row = |Origin { name, cause, bytes }: &Origin| {
        let names = [cause.title(), name].map(Value::text);
        [Value::Bytes(Some(*bytes)), Value::Share(*bytes, all)].into_iter().chain(names).collect()
    };
    Block::ranking(
        "Private memory gained after the fork, in all processes",
        &["size", "share", "cause", "function"],
        profile.growth.iter().filter(|it| it.bytes >= all / FINEST).map(row),
    )
}

/// The other tables are in order of copies, which buries a function that only allocates. This one
/// is for a profile that has no table of growth to show it, or in which nothing grew after a fork.
fn first_touches(
    profile: &Profile,
    functions: impl Iterator<Item = (ByKind, Vec<Value>)>,
) -> Block {
    let is_needed = profile.verdict.as_ref().is_none_or(|it| it.cause == Cause::None)
        && profile.faults.first_touch > profile.faults.copies();
    let mut functions = Vec::from_iter(functions.filter(|it| is_needed && it.0.first_touch > 0));
    functions.sort_by_key(|(faults, _)| Reverse(faults.first_touch));
    let row = |(faults, names): (ByKind, _)| {
        let share = Value::Share(faults.first_touch, profile.faults.first_touch);
        [Value::count(faults.first_touch), share].into_iter().chain(names).collect()
    };
    Block::ranking(
        "Functions that touch new memory",
        &["first touch", "share", "function"],
        functions.into_iter().map(row),
    )
}

fn ranking(
    profile: &Profile,
    title: &'static str,
    names: &[&'static str],
    entries: impl Iterator<Item = (ByKind, Vec<Value>)>,
) -> Block {
    let others = || kinds::shown(profile).filter(|&kind| kind != Kind::Cow);
    let row = |(faults, names): (ByKind, _)| {
        let share = Value::Share(faults.copies(), profile.faults.copies());
        let others = others().map(|kind| Value::count(faults.of(kind)));
        [Value::count(faults.copies()), share].into_iter().chain(others).chain(names).collect()
    };
    let columns = ["copies", "share"].into_iter().chain(others().map(kinds::name));
    Block::ranking(title, &Vec::from_iter(columns.chain(names.iter().copied())), entries.map(row))
}

fn heaviest_stack(profile: &Profile) -> Option<Block> {
    let stack = profile.stacks.iter().max_by_key(|stack| stack.faults.copies())?;
    let calls =
        stack.frames.get(1..).filter(|calls| calls.len() > 1 && stack.faults.copies() > 0)?;
    let rows = calls.iter().rev().map(|&frame| vec![Value::Text(profile.frames[frame].clone())]);
    Some(Block::ranking("The stack with the most copies", &["innermost first"], rows))
}

/// What the sampling missed, and the way to miss less.
fn shortfalls(profile: &Profile) -> Vec<String> {
    let mut notes = Vec::new();
    if profile.faults.total() == 0 {
        notes.push(
            "No page faulted. A page is copied only once: profile fresh workers, under load."
                .into(),
        );
    }
    if profile.lost > 0 {
        let lost = units::count(profile.lost);
        notes.push(format!("{lost} samples were lost, so the counts are low."));
    }
    if profile.lacks_stacks() {
        notes.push(format!(
            "Some faults were counted, but their stacks were lost: {} were given the only stack \
                 seen at their instruction and depth, and {} have none. A smaller `--stack-size` \
                 loses fewer, and so does an idle CPU.",
            units::count(profile.stacks_inferred),
            units::count(profile.stacks_lost),
        ));
    }
    let is_cut =
        |frames: &[usize]| frames.get(1).is_some_and(|&it| profile.frames[it] == TRUNCATED);
    let mut cut = ByKind::default();
    profile.stacks.iter().filter(|it| is_cut(&it.frames)).for_each(|it| cut += it.faults);
    if cut.copies() > profile.faults.copies() / 4 {
        let share = Value::Share(cut.copies(), profile.faults.copies());
        notes.push(format!(
            "The stacks of {share} of the copies lack their outer frames. \
                 If they are deep, a larger `--stack-size` reaches further."
        ));
    }
    notes
}

/// A function, and the file that holds it.
fn placed(function: &Function) -> Value {
    match function.binary.as_ref().filter(|&binary| !function.name.starts_with(binary)) {
        Some(binary) => Value::Text(format!("{}  ({binary})", function.name)),
        None => Value::text(&function.name),
    }
}

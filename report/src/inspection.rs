//! An inspection as text and as a page.

pub(crate) mod heaps;

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::fmt::Write;

use coldfork_format::units::bytes;
use coldfork_probe::inspection::{Inspection, Leader, Pages, Process, sum};
use maud::{Markup, html};

use crate::colour::Colour;
use crate::document::{Block, Document};
use crate::table::{Table, csv};
use crate::terminal::Terminal;
use crate::value::Value;
use crate::view::{View, json};
use crate::{chart, page};

pub(crate) const KIND: &str = "inspection";

const DEEPEST_INDENT: usize = 8;
const BARS_DRAWN: usize = 128;
const NOTES_ON_PARENTS: usize = 4;

impl View for Inspection {
    fn to_text(&self, terminal: Terminal) -> String {
        document(self).to_text(terminal)
    }

    fn to_html(&self) -> String {
        document(self).to_html()
    }

    fn to_csv(&self) -> String {
        let row = |process: &Process| {
            let Process { pid, parent, rss_bytes, pss_bytes, pages, .. } = *process;
            let names = [Value::Id(pid), Value::Id(parent), Value::text(&process.name)];
            let sizes = [rss_bytes, pss_bytes, pages.shared_bytes, pages.private_bytes];
            let values = names.into_iter().chain(sizes.map(Value::Bytes)).chain(copies(pages));
            values.map(|value| value.to_csv())
        };
        let columns = "pid parent name rss_bytes pss_bytes shared_bytes private_bytes new_bytes \
                       copied_bytes unchanged_bytes few_words_bytes rewritten_bytes";
        csv(&Vec::from_iter(columns.split(' ')), self.processes.iter().map(row))
    }

    fn to_json(&self) -> String {
        json(KIND, self)
    }
}

fn document(inspection: &Inspection) -> Document {
    // Only those with both, or a closed process would pass for a saving.
    let open = || inspection.processes.iter().filter(|it| it.pss_bytes.is_some());
    let (rss, pss) = (sum(open().map(|it| it.rss_bytes)), sum(open().map(|it| it.pss_bytes)));
    let saved = rss.zip(pss).map(|(rss, pss)| rss.saturating_sub(pss));
    let total = inspection.total();
    let leader = |Leader { name, bytes, types }| {
        vec![Value::Bytes(Some(bytes)), Value::Text(name), Value::Text(types.join(", "))]
    };
    let mut blocks = vec![
        Block::Verdict(
            inspection.verdict(),
            inspection.leaders().into_iter().map(leader).collect(),
        ),
        Block::Tiles(vec![
            (Value::Bytes(pss), "used in all (PSS)"),
            (Value::Bytes(saved), "saved by sharing"),
            (Value::Bytes(total.copied_bytes), "copied from parents"),
            (Value::Bytes(total.unchanged_bytes), "copied, yet identical"),
        ]),
        Block::Figure("Resident memory", bars(inspection)),
        Block::Table(by_process(inspection)),
    ];
    if let (Some(rss), Some(pss), Some(saved)) = (rss, pss, saved) {
        let [rss, pss, saved] = [rss, pss, saved].map(bytes);
        let mut summary = format!(
            "The tree uses {pss} (PSS). Its RSS adds up to {rss}, so sharing saves {saved}."
        );
        if let Some(swap @ 1..) = sum(inspection.processes.iter().map(|it| it.swap_bytes)) {
            let _ =
                write!(summary, " Its swap adds up to {}, which no column counts.", bytes(swap));
        }
        blocks.push(Block::Paragraph(summary));
    }
    blocks.extend(inspection.processes.iter().filter_map(left_by_parent).take(NOTES_ON_PARENTS));
    blocks.extend(heaps::blocks(inspection));
    blocks.push(by_mapping(inspection));
    blocks.extend(inspection.notes.iter().cloned().map(Block::Note));
    let root = inspection.processes.first().map(|root| format!("{} (pid {})", root.name, root.pid));
    Document { title: format!("Memory of {}", root.unwrap_or_default()), blocks }
}

fn left_by_parent(process: &Process) -> Option<Block> {
    let Process { pid, parent, .. } = process;
    Some(Block::Paragraph(format!(
        "{parent} has copied at least {} by writing after it forked {pid}, which keeps the originals.",
        bytes(notably_left(process)?)
    )))
}

fn notably_left(process: &Process) -> Option<u64> {
    process.left_by_parent_bytes.filter(|&it| it > 1 << 20)
}

/// A copy is in the row of the process that made it, as far as that is known.
fn by_process(inspection: &Inspection) -> Table {
    let (mut depths, mut by_parents) = (HashMap::new(), HashMap::<u32, Option<u64>>::new());
    for process in &inspection.processes {
        let made = by_parents.entry(process.parent).or_default();
        *made = sum([*made, notably_left(process)]);
    }
    let row = |process: &Process| {
        let Process { pid, parent, rss_bytes, pss_bytes, pages, .. } = *process;
        let depth = depths.get(&parent).map_or(0, |depth| DEEPEST_INDENT.min(depth + 1));
        depths.insert(pid, depth);
        let Pages { shared_bytes, private_bytes, copied_bytes, unchanged_bytes, .. } = pages;
        let own = copied_bytes.map(|it| it.saturating_sub(notably_left(process).unwrap_or(0)));
        let copied = sum([own, by_parents.get(&pid).copied().flatten()]);
        let sizes =
            [rss_bytes, pss_bytes, shared_bytes, private_bytes, copied, unchanged_bytes.min(own)];
        let name = Value::Text("  ".repeat(depth) + &process.name);
        [Value::Id(pid)].into_iter().chain(sizes.map(Value::Bytes)).chain([name]).collect()
    };
    Table {
        title: "Processes",
        columns: vec!["pid", "RSS", "PSS", "shared", "private", "copied", "identical", "name"],
        rows: inspection.processes.iter().map(row).collect(),
        is_ranked: false,
    }
}

/// Over the processes that have copied something, or over all if none has.
fn by_mapping(inspection: &Inspection) -> Block {
    let has_copies = inspection.total().copied_bytes > Some(0);
    let mut by_name = BTreeMap::<&str, Pages>::new();
    for process in
        inspection.processes.iter().filter(|it| !has_copies || it.pages.copied_bytes > Some(0))
    {
        for mapping in &process.mappings {
            *by_name.entry(&mapping.name).or_default() += mapping.pages;
        }
    }
    let mut ranked = Vec::from_iter(by_name);
    ranked.retain(|(_, it)| sum([it.copied_bytes, it.new_bytes]).or(it.private_bytes) > Some(0));
    ranked.sort_by_key(|(_, it)| Reverse((it.copied_bytes, it.new_bytes, it.private_bytes)));
    let row = |(name, pages): (&str, Pages)| {
        let private = [Value::Bytes(pages.private_bytes)].into_iter();
        private.chain(copies(pages)).chain([Value::Text(name.to_owned())]).collect()
    };
    let title = if has_copies { "Mappings of the forked processes" } else { "Mappings" };
    let columns = ["private", "new", "copied", "identical", "few words", "rewritten", "mapping"];
    Block::ranking(title, &columns, ranked.into_iter().map(row))
}

fn bars(inspection: &Inspection) -> Markup {
    const KEYS: [(Colour, &str); 6] = [
        (Colour::SHARED, "shared"),
        (Colour::IDENTICAL, "copied, identical"),
        (Colour::FEW_WORDS, "copied, a few words changed"),
        (Colour::COPIED, "copied, other"),
        (Colour::NEW, "new"),
        (Colour::OTHER, "other"),
    ];
    let largest =
        inspection.processes.iter().filter_map(|it| it.rss_bytes).max().unwrap_or(0).max(1);
    let part = |(size, (colour, name))| (colour, size as f64, format!("{name}: {}", bytes(size)));
    html! {
        (page::legend(KEYS))
        table.bars {
            @for process in inspection.processes.iter().take(BARS_DRAWN) {
                tr {
                    th scope="row" { (process.pid) " " (Value::text(&process.name)) }
                    td.wide { (chart::bar(parts(process).into_iter().zip(KEYS).map(part), largest as f64)) }
                    td.n { (Value::Bytes(process.rss_bytes)) }
                }
            }
        }
    }
}

/// Its resident memory, in the order of the bars' legend.
fn parts(process: &Process) -> [u64; 6] {
    let Pages { shared_bytes, copied_bytes, new_bytes, unchanged_bytes, few_words_bytes, .. } =
        process.pages;
    let rest = |whole: Option<u64>, parts: &[Option<u64>]| {
        Some(whole?.saturating_sub(sum(parts.iter().copied()).unwrap_or(0)))
    };
    let other_copies = rest(copied_bytes, &[unchanged_bytes, few_words_bytes]);
    let other = rest(process.rss_bytes, &[shared_bytes, copied_bytes, new_bytes]);
    [shared_bytes, unchanged_bytes, few_words_bytes, other_copies, new_bytes, other]
        .map(Option::unwrap_or_default)
}

fn copies(pages: Pages) -> [Value; 5] {
    [
        pages.new_bytes,
        pages.copied_bytes,
        pages.unchanged_bytes,
        pages.few_words_bytes,
        pages.rewritten_bytes,
    ]
    .map(Value::Bytes)
}

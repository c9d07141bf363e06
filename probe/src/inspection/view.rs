//! An inspection as text and as a page.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::fmt::Write;

use super::{Inspection, Pages, Process, advice, sum};
use crate::document::{Block, Document, Table, Value, legend};
use crate::html::escape;
use crate::units::bytes;

const DEEPEST_INDENT: usize = 8;
const BARS_DRAWN: usize = 128;

impl Inspection {
    /// The tables and the advice, for a terminal of `width` columns.
    pub fn to_text(&self, width: usize) -> String {
        self.document().to_text(width)
    }

    /// One page that needs no network.
    pub fn to_html(&self) -> String {
        self.document().to_html()
    }

    pub(crate) fn to_csv(&self) -> String {
        let row = |process: &Process| {
            let Process { pid, parent, rss_bytes, pss_bytes, pages, .. } = *process;
            let names = [Value::Id(pid), Value::Id(parent), Value::Text(process.name.clone())];
            let sizes = [rss_bytes, pss_bytes, pages.shared_bytes, pages.private_bytes];
            names.into_iter().chain(sizes.map(Value::Bytes)).chain(pages.copies()).collect()
        };
        let columns = "pid parent name rss_bytes pss_bytes shared_bytes private_bytes new_bytes \
                       copied_bytes unchanged_bytes few_words_bytes rewritten_bytes";
        let rows = self.processes.iter().map(row).collect();
        Table { title: "", columns: columns.split(' ').collect(), rows, is_ranked: false }.to_csv()
    }

    fn document(&self) -> Document {
        // Only those with both, or a closed process would pass for a saving.
        let open = || self.processes.iter().filter(|it| it.pss_bytes.is_some());
        let (rss, pss) = (sum(open().map(|it| it.rss_bytes)), sum(open().map(|it| it.pss_bytes)));
        let saved = rss.zip(pss).map(|(rss, pss)| rss.saturating_sub(pss));
        let total = self.total();
        let mut blocks = vec![
            Block::Tiles(vec![
                (Value::Bytes(pss), "used in all (PSS)"),
                (Value::Bytes(saved), "saved by sharing"),
                (Value::Bytes(total.copied_bytes), "copied from parents"),
                (Value::Bytes(total.unchanged_bytes), "copied, yet identical"),
            ]),
            Block::Figure("Resident memory", self.bars()),
            Block::Table(self.by_process()),
        ];
        if let (Some(rss), Some(pss), Some(saved)) = (rss, pss, saved) {
            let [rss, pss, saved] = [rss, pss, saved].map(bytes);
            let mut summary = format!(
                "The tree uses {pss} (PSS). Its RSS adds up to {rss}, so sharing saves {saved}."
            );
            if let Some(swap @ 1..) = sum(self.processes.iter().map(|it| it.swap_bytes)) {
                let _ = write!(
                    summary,
                    " Its swap adds up to {}, which no column counts.",
                    bytes(swap)
                );
            }
            blocks.push(Block::Paragraph(summary));
        }
        blocks.push(Block::Table(self.by_mapping()));
        blocks.extend(advice::on(self).into_iter().map(Block::Paragraph));
        blocks.extend(self.notes.iter().cloned().map(Block::Note));
        let root = self.processes.first().map(|root| format!("{} (pid {})", root.name, root.pid));
        Document { title: format!("Memory of {}", root.unwrap_or_default()), blocks }
    }

    fn by_process(&self) -> Table {
        let mut depths = HashMap::new();
        let row = |process: &Process| {
            let Process { pid, parent, rss_bytes, pss_bytes, pages, .. } = *process;
            let depth = depths.get(&parent).map_or(0, |depth| DEEPEST_INDENT.min(depth + 1));
            depths.insert(pid, depth);
            let Pages { shared_bytes, private_bytes, copied_bytes, unchanged_bytes, .. } = pages;
            let sizes =
                [rss_bytes, pss_bytes, shared_bytes, private_bytes, copied_bytes, unchanged_bytes];
            let name = Value::Text("  ".repeat(depth) + &process.name);
            [Value::Id(pid)].into_iter().chain(sizes.map(Value::Bytes)).chain([name]).collect()
        };
        Table {
            title: "Processes",
            columns: vec!["pid", "RSS", "PSS", "shared", "private", "copied", "identical", "name"],
            rows: self.processes.iter().map(row).collect(),
            is_ranked: false,
        }
    }

    /// Over the processes that have copied something, or over all if none has.
    fn by_mapping(&self) -> Table {
        let has_copies = self.total().copied_bytes > Some(0);
        let mut by_name = BTreeMap::<&str, Pages>::new();
        for process in
            self.processes.iter().filter(|it| !has_copies || it.pages.copied_bytes > Some(0))
        {
            for mapping in &process.mappings {
                *by_name.entry(&mapping.name).or_default() += mapping.pages;
            }
        }
        let mut ranked = Vec::from_iter(by_name);
        ranked
            .retain(|(_, it)| sum([it.copied_bytes, it.new_bytes]).or(it.private_bytes) > Some(0));
        ranked.sort_by_key(|(_, it)| Reverse((it.copied_bytes, it.new_bytes, it.private_bytes)));
        let row = |(name, pages): (&str, Pages)| {
            let private = [Value::Bytes(pages.private_bytes)].into_iter();
            private.chain(pages.copies()).chain([Value::Text(name.to_owned())]).collect()
        };
        Table {
            title: if has_copies { "Mappings of the forked processes" } else { "Mappings" },
            columns: vec![
                "private",
                "new",
                "copied",
                "identical",
                "few words",
                "rewritten",
                "mapping",
            ],
            rows: ranked.into_iter().map(row).collect(),
            is_ranked: true,
        }
    }

    fn bars(&self) -> String {
        const KEYS: [(&str, &str); 6] = [
            ("shared", "shared"),
            ("copied", "copied, identical"),
            ("c3", "copied, a few words changed"),
            ("c5", "copied, other"),
            ("fresh", "new"),
            ("c6", "other"),
        ];
        const LEFT: f64 = 190.0;
        let largest = self.processes.iter().filter_map(|it| it.rss_bytes).max().unwrap_or(0).max(1);
        let mut marks = String::new();
        for (row, process) in self.processes.iter().take(BARS_DRAWN).enumerate() {
            let (mut x, y) = (LEFT, row * 26);
            let _ = write!(
                marks,
                "<text y=\"{y}\" dy=\"15\">{} {}</text>",
                process.pid,
                escape(&process.name)
            );
            for (size, (colour, name)) in process.parts().into_iter().zip(KEYS) {
                let width = 890.0 * size as f64 / largest as f64;
                let _ = write!(
                    marks,
                    "<rect x=\"{x:.1}\" y=\"{y}\" width=\"{width:.1}\" height=\"20\" \
                     fill=\"var(--{colour})\"><title>{name}: {}</title></rect>",
                    bytes(size)
                );
                x += width;
            }
            let rss = process.rss_bytes.map(bytes).unwrap_or_default();
            let _ = writeln!(marks, "<text x=\"{x:.1}\" y=\"{y}\" dx=\"8\" dy=\"15\">{rss}</text>");
        }
        let height = 26 * self.processes.len().min(BARS_DRAWN);
        format!("{}<svg viewBox=\"0 0 1160 {height}\">\n{marks}</svg>", legend(&KEYS))
    }
}

impl Process {
    /// Its resident memory, in the order of the bars' legend.
    fn parts(&self) -> [u64; 6] {
        let Pages {
            shared_bytes, copied_bytes, new_bytes, unchanged_bytes, few_words_bytes, ..
        } = self.pages;
        let rest = |whole: Option<u64>, parts: &[Option<u64>]| {
            Some(whole?.saturating_sub(sum(parts.iter().copied()).unwrap_or(0)))
        };
        let other_copies = rest(copied_bytes, &[unchanged_bytes, few_words_bytes]);
        let other = rest(self.rss_bytes, &[shared_bytes, copied_bytes, new_bytes]);
        [shared_bytes, unchanged_bytes, few_words_bytes, other_copies, new_bytes, other]
            .map(Option::unwrap_or_default)
    }
}

impl Pages {
    fn copies(self) -> [Value; 5] {
        [
            self.new_bytes,
            self.copied_bytes,
            self.unchanged_bytes,
            self.few_words_bytes,
            self.rewritten_bytes,
        ]
        .map(Value::Bytes)
    }
}

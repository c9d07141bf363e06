//! One row for each run.

use crate::Comparison;
use crate::summary::figures;

impl Comparison {
    /// A header, then one row for each run. A figure that the machine did not give is empty.
    pub fn to_csv(&self) -> String {
        let names: String = figures::ALL.iter().flat_map(|figure| [",", figure.name]).collect();
        let mut csv = format!("mode,gc{names}\n");
        for run in &self.runs {
            csv += &format!("{},{}", run.mode, run.gc);
            for figure in figures::ALL {
                // Nanoseconds are the finest thing measured.
                let rounded = figure.of(run).map(|value| format!("{value:.9}"));
                csv.push(',');
                csv += rounded.unwrap_or_default().trim_end_matches('0').trim_end_matches('.');
            }
            csv.push('\n');
        }
        csv
    }
}

//! Counting what CPython's collector does.

use std::sync::Mutex;
use std::time::Instant;

use coldfork::CollectorStats;
use pyo3::prelude::*;

use crate::mutex::lock;

/// A collection of this generation looks at every object. The incremental collector of 3.14.0 to
/// 3.14.4 reports its steps as generation 1, and this one only for `gc.collect()`.
const OLDEST_GENERATION: u8 = 2;

/// An entry of `gc.callbacks`: the totals so far, and when the running collection began.
#[pyclass(frozen, module = "coldfork._native")]
#[derive(Default)]
pub(crate) struct CollectionTimer(Mutex<(CollectorStats, Option<Instant>)>);

impl CollectionTimer {
    /// Needs no GIL.
    pub(crate) fn stats(&self) -> CollectorStats {
        lock(&self.0).0
    }
}

#[pymethods]
impl CollectionTimer {
    #[new]
    fn new() -> Self {
        Self::default()
    }

    fn __call__(&self, phase: &str, info: &Bound<'_, PyAny>) -> PyResult<()> {
        let generation: u8 = info.get_item(pyo3::intern!(info.py(), "generation"))?.extract()?;
        let (stats, began) = &mut *lock(&self.0);
        if phase == "start" {
            *began = Some(Instant::now());
        } else if let Some(pause) = began.take().map(|began| began.elapsed()) {
            stats.collections += 1;
            stats.full_collections += u64::from(generation == OLDEST_GENERATION);
            stats.pause_total += pause;
            stats.pause_max = stats.pause_max.max(pause);
        }
        Ok(())
    }
}

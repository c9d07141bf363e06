//! Driving CPython's collector as the mode says, and counting what it does.

use std::sync::Mutex;
use std::time::Instant;

use coldfork::{CollectorStats, Mode};
use pyo3::prelude::*;
use pyo3::types::IntoPyDict;

use super::immortal::immortal_refusal;
use crate::mutex::lock;

/// A collection of this generation looks at every object. The incremental collector of 3.14.0 to
/// 3.14.4 reports its steps as generation 1, and this one only for `gc.collect()`.
const OLDEST_GENERATION: u8 = 2;

/// The collector's settings on the way from the load to a worker.
pub(crate) struct Collector {
    mode: Mode,
    timer: Py<CollectionTimer>,
}

impl Collector {
    /// Call before the app is imported.
    pub(crate) fn before_load(py: Python<'_>, mut mode: Mode) -> PyResult<Self> {
        if mode == Mode::Immortal
            && let Some(refusal) = immortal_refusal(py)?
        {
            tracing::warn!("{refusal}: falling back to --mode frozen");
            mode = Mode::Frozen;
        }
        let gc = py.import("gc")?;
        if mode != Mode::Enabled {
            gc.call_method0("disable")?;
        }
        if mode == Mode::Disabled {
            // Unlike `disable`, this outlasts a library's `gc.enable()`.
            gc.call_method1("set_threshold", (0,))?;
        }
        Ok(Self { mode, timer: Py::new(py, CollectionTimer::default())? })
    }

    /// Call once the app is warm, and again in a worker that becomes a master. Freezes the heap, in
    /// the modes that do.
    pub(crate) fn after_load(&self, py: Python<'_>) -> PyResult<()> {
        let gc = py.import("gc")?;
        if self.mode == Mode::Disabled {
            gc.call_method1("set_threshold", (0,))?;
        }
        if self.freezes() {
            py.import("coldfork._freeze.collector")?.call_method0("tune")?;
            let immortal = [("immortal", self.mode == Mode::Immortal)].into_py_dict(py)?;
            let frozen = py.import("coldfork")?.call_method("freeze", (), Some(&immortal))?;
            if self.mode == Mode::Immortal {
                super::huge_pages::collapse();
            }
            let figure = |name| frozen.getattr(name)?.extract::<u64>();
            tracing::info!(
                mode = %frozen.getattr("mode")?,
                permanent_objects = figure("permanent_objects")?,
                immortal_objects = figure("immortal_objects")?,
                "froze the heap"
            );
        }
        Ok(())
    }

    /// Call in each new worker.
    pub(crate) fn after_fork(&self, py: Python<'_>) -> PyResult<()> {
        let gc = py.import("gc")?;
        let callbacks = gc.getattr("callbacks")?;
        // A master that was once a worker has its timer, and its totals.
        if !callbacks.contains(&self.timer)? {
            callbacks.call_method1("append", (&self.timer,))?;
        }
        *lock(&self.timer.get().0) = Default::default();
        if self.freezes() {
            gc.call_method0("enable")?;
        }
        Ok(())
    }

    /// Needs no GIL.
    pub(crate) fn stats(&self) -> CollectorStats {
        lock(&self.timer.get().0).0
    }

    /// The mode in effect, which a fallback may have changed.
    pub(crate) fn mode(&self) -> Mode {
        self.mode
    }

    pub(crate) fn freezes(&self) -> bool {
        matches!(self.mode, Mode::Frozen | Mode::Immortal)
    }
}

/// An entry of `gc.callbacks`: the totals so far, and when the running collection began.
#[pyclass(frozen, module = "coldfork._native")]
#[derive(Default)]
struct CollectionTimer(Mutex<(CollectorStats, Option<Instant>)>);

#[pymethods]
impl CollectionTimer {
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

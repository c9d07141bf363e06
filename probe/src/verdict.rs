//! The answer that a report opens with: how much, the cause, and the cure.

use serde::{Deserialize, Serialize};

/// For a parent that changes its own data while a child shares it, as a database does in a snapshot.
pub(crate) const CURE_FOR_A_PARENT: &str = "Have the parent write less while a child lives, as by \
    taking snapshots when writes are few. The memory returns when the child exits.";

/// What uses the workers' memory, and what to change.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Verdict {
    /// How much memory is at stake, in whole sentences.
    pub summary: String,
    /// What to change, or what would settle a doubt. Commands and code are between backticks.
    pub cure: String,
    /// The cause of most of that memory.
    pub cause: Cause,
}

/// Why forked workers hold memory of their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Cause {
    /// Taking a reference writes to the object.
    ReferenceCounts,
    /// The garbage collector marks, relinks or moves inherited objects.
    Collector,
    /// New objects fill the holes in shared pages.
    Allocator,
    /// The program changes the data that was inherited.
    Rewritten,
    /// The workers allocate after the fork: a cache or a leak.
    NewMemory,
    /// Each worker loads the app for itself.
    NotPreloaded,
    /// The workers hold little of their own.
    None,
    /// The measurement does not single out a cause.
    Unclear,
}

impl Cause {
    /// Its name in a sentence: `reference counts`.
    pub fn title(self) -> &'static str {
        match self {
            Self::ReferenceCounts => "reference counts",
            Self::Collector => "the garbage collector",
            Self::Allocator => "the allocator",
            Self::Rewritten => "rewritten data",
            Self::NewMemory => "new memory",
            Self::NotPreloaded => "not preloaded",
            Self::None => "none",
            Self::Unclear => "unclear",
        }
    }

    /// How it costs memory, in a sentence.
    pub fn explanation(self) -> &'static str {
        match self {
            Self::ReferenceCounts => "Reading an object writes to it.",
            Self::Collector => "A collection writes to every object that it examines.",
            Self::Allocator => "New objects fill the holes in shared pages.",
            Self::Rewritten => "The program changes data that was shared at the fork.",
            Self::NewMemory => "It was allocated after the fork.",
            Self::NotPreloaded => "Each worker loads its own copy of the app, or of a part of it.",
            Self::None => "No forked process holds much of its own.",
            Self::Unclear => "The measurement fits more than one cause.",
        }
    }

    /// Whether what cures `other` cures this too, as one freeze does for three of them.
    pub(crate) fn has_cure_of(self, other: Self) -> bool {
        let is_hidden_write =
            |it| matches!(it, Self::ReferenceCounts | Self::Collector | Self::Allocator);
        self == other || is_hidden_write(self) && is_hidden_write(other)
    }

    /// What to change on `runtime`.
    pub fn cure(self, runtime: Runtime) -> String {
        self.cure_by(runtime, "COMMAND", "coldfork run -- COMMAND")
    }

    /// The same, in a program that the shell line `command` starts, and `freezing` starts frozen.
    pub(crate) fn cure_by(self, runtime: Runtime, command: &str, freezing: &str) -> String {
        use Runtime::{CPython, Other, Php, Ruby};
        let cure = match (self, runtime) {
            (Self::ReferenceCounts, CPython) => {
                "Start it as `{freezing}`. `gc.freeze()` would not help here."
            }
            (Self::ReferenceCounts, Php) => {
                "Keep shared data in constant arrays under `opcache.preload`, which are not counted."
            }
            (Self::ReferenceCounts, Ruby | Other) => {
                "Keep shared data in flat buffers, or apart from the counts that refer to it."
            }
            (Self::Collector, CPython) => {
                "Start it as `{freezing}`. Calling `gc.freeze()` just before the \
                 fork also stops the collector's writes, though not those of reference counts."
            }
            (Self::Collector, Ruby) => {
                "Call `Process.warmup` just before the fork, or before Ruby 3.3 \
                 `4.times { GC.start }; GC.compact`, so that inherited objects are already old."
            }
            (Self::Collector, Php) => {
                "Call `gc_collect_cycles()` just before the fork, and `gc_disable()` in workers \
                 that are recycled."
            }
            (Self::Collector, Other) => {
                "Collect just before the fork, and keep later collections off the inherited objects."
            }
            (Self::Allocator, CPython) => {
                "Start it as `{freezing}`, which keeps new objects out of shared \
                 pages. `gc.freeze()` would not help here."
            }
            (Self::Allocator, Ruby) => {
                "Call `Process.warmup` just before the fork, or before Ruby 3.3 `GC.compact`, so \
                 that shared pages have no holes."
            }
            (Self::Allocator, Php | Other) => {
                "Leave fewer holes: build shared data apart from the temporary data that loads it."
            }
            (Self::Rewritten, _) => {
                "Make those changes before the fork, or keep what changes apart from what does \
                 not. No freeze helps here."
            }
            (Self::NewMemory, CPython) => {
                "Bound the cache or fix the leak, or build the data before the fork. Until then, \
                 recycle workers, as gunicorn's `--max-requests` does. No freeze helps here."
            }
            (Self::NewMemory, Ruby) => {
                "Bound the cache or fix the leak, or build the data before the fork. With threads, \
                 `MALLOC_ARENA_MAX=2` lessens what malloc keeps."
            }
            (Self::NewMemory, Php) => {
                "Have the largest requests hold less, and recycle workers with `pm.max_requests`. If \
                 OPcache is off, turn it on, so that they share compiled code."
            }
            (Self::NewMemory, Other) => {
                "Bound the cache or fix the leak, or build the data before the fork."
            }
            (Self::NotPreloaded, CPython) => {
                "Serve a web app with `coldfork serve`. In another program, load the data before the \
                 fork, but no connection or thread, and start it with `coldfork run`."
            }
            (Self::NotPreloaded, Ruby) => {
                "Load the app before the fork: `preload_app!` in Puma, `preload_app true` in Unicorn."
            }
            (Self::NotPreloaded, Php) => "Load the app before the fork, with `opcache.preload`.",
            (Self::NotPreloaded, Other) => "Load the program's data once, before the fork.",
            (Self::None, _) => "Nothing needs to change.",
            (Self::Unclear, _) => {
                "To see which code writes, run `coldfork profile -- {command}` and send it load."
            }
        };
        match cure.contains("{freezing}") {
            true => cure.replace("{freezing}", freezing),
            false => cure.replace("{command}", command),
        }
    }
}

/// The language runtime of a process, which decides the cure.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(rename_all = "lowercase")]
pub enum Runtime {
    /// Python's reference implementation.
    CPython,
    /// Ruby's reference implementation.
    Ruby,
    /// PHP, as php-fpm or on the command line.
    Php,
    /// Anything else.
    #[default]
    Other,
}

impl Runtime {
    /// The first runtime that one of these programs or libraries belongs to.
    ///
    /// ```
    /// use coldfork_probe::Runtime;
    ///
    /// assert_eq!(Runtime::among(["libc.so.6", "libpython3.13.so.1.0"]), Runtime::CPython);
    /// assert_eq!(Runtime::among(["php-fpm8.4"]), Runtime::Php);
    /// assert_eq!(Runtime::among(["phpstorm", "redis-server"]), Runtime::Other);
    /// ```
    pub fn among<'a>(file_names: impl IntoIterator<Item = &'a str>) -> Self {
        file_names.into_iter().find_map(Self::of_file).unwrap_or_default()
    }

    fn of_file(name: &str) -> Option<Self> {
        let name = name.strip_prefix("lib").unwrap_or(name);
        match name.split(|it: char| !it.is_ascii_alphabetic()).next()? {
            "python" => Some(Self::CPython),
            "ruby" => Some(Self::Ruby),
            "php" => Some(Self::Php),
            _ => None,
        }
    }
}

//! What the kernel is asked to write, and how to read it. `perf_event_open(2)` has the layouts.
//!
//! A fault is sampled twice, into separate rings. The small sample, taken before the fault is
//! handled, is all that counting needs. The large one, taken after, holds a copy of the stack. So
//! a burst that overflows the large samples' ring costs stacks, and no counts.
//!
//! The two are of different events on purpose. Samplers of one software event share the kernel's
//! working copy of a sample, and the small ones would be padded to the size of the large.

use perf_event::events::Software;
use perf_event::{Builder, Clock, SampleFlag};

use super::unwind::Registers;
use crate::proc::{Mapping, Memory};
use crate::rings::{self, PERF_RECORD_SAMPLE};

const PERF_RECORD_COMM: u32 = 3;
const PERF_RECORD_EXIT: u32 = 4;
const PERF_RECORD_FORK: u32 = 7;
const PERF_RECORD_MMAP2: u32 = 10;
const PERF_RECORD_MISC_CPUMODE_MASK: u16 = 7;
const PERF_RECORD_MISC_USER: u16 = 2;
const PERF_RECORD_MISC_COMM_EXEC: u16 = 1 << 13;

/// Every fault as it begins, and every change to the tree and to its address spaces.
pub(super) fn fault_event() -> Builder<'static> {
    let mut event = placed(rings::fault_event());
    event.mmap(true).mmap2(true).mmap_data(true).comm(true).comm_exec(true).task(true);
    event.sample_id_all(true);
    event
}

/// Every fault that was handled, with the top of its thread's stack.
pub(super) fn stack_events(stack_bytes: u32) -> [Builder<'static>; 2] {
    [Software::PAGE_FAULTS_MIN, Software::PAGE_FAULTS_MAJ].map(|handled| {
        let mut event = placed(Builder::new(handled));
        event.sample_period(1).inherit(true);
        event
            .sample(SampleFlag::STACK_USER | SampleFlag::DATA_PAGE_SIZE)
            .sample_stack_user(stack_bytes);
        event
    })
}

/// Asks for what both samples begin with. The registers are the program's even if the kernel
/// took the fault, so that a copy made by `read` is counted against its caller.
fn placed(mut event: Builder<'static>) -> Builder<'static> {
    event.sample(SampleFlag::TID | SampleFlag::TIME | SampleFlag::ADDR | SampleFlag::REGS_USER);
    event.sample_regs_user(Registers::MASK).clockid(Clock::MONOTONIC);
    event
}

#[derive(Debug)]
pub(super) struct Record {
    /// Nanoseconds on the monotonic clock.
    pub(super) time: u64,
    pub(super) pid: u32,
    pub(super) thread: u32,
    pub(super) event: Event,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Fault {
    pub(super) address: u64,
    pub(super) registers: Registers,
    /// Zero if the page was absent.
    pub(super) page_bytes: u64,
    /// Whether the program's own instruction took it, and not a system call.
    pub(super) in_program: bool,
}

#[derive(Debug)]
pub(super) enum Event {
    Fault(Fault),
    /// `page_bytes` is the size of the page that the fault left there.
    Stack {
        page_bytes: u64,
        address: u64,
        registers: Registers,
        bytes: Vec<u8>,
    },
    Mapped(Box<Mapping>),
    /// A thread began. It is a new process unless `parent` is its own.
    Born {
        parent: u32,
    },
    Named {
        name: String,
        by_exec: bool,
    },
    Exited,
}

impl Record {
    /// Reads a record of [`fault_event`].
    pub(super) fn of_faults(kind: u32, misc: u16, body: &[u8]) -> Option<Self> {
        let mut fields = Fields(body);
        if kind == PERF_RECORD_SAMPLE {
            return fields.sample(|address, registers, rest| {
                let in_program = misc & PERF_RECORD_MISC_CPUMODE_MASK == PERF_RECORD_MISC_USER;
                Some(Event::Fault(Fault {
                    address,
                    registers,
                    page_bytes: rest.u64()?,
                    in_program,
                }))
            });
        }
        let time = u64::from_ne_bytes(*body.last_chunk()?);
        let (pid, mut thread) = (fields.u32()?, fields.u32()?);
        let event = match kind {
            PERF_RECORD_MMAP2 => Event::Mapped(fields.mapping()?.into()),
            PERF_RECORD_COMM => Event::Named {
                name: fields.text()?,
                by_exec: misc & PERF_RECORD_MISC_COMM_EXEC != 0,
            },
            // In these two the parent's pid comes second, and the thread third.
            PERF_RECORD_FORK => {
                Event::Born { parent: std::mem::replace(&mut thread, fields.u32()?) }
            }
            PERF_RECORD_EXIT => {
                thread = fields.u32()?;
                Event::Exited
            }
            _ => return None,
        };
        Some(Self { time, pid, thread, event })
    }

    /// Reads a sample of [`stack_events`], and copies its stack into `bytes`.
    pub(super) fn of_stacks(body: &[u8], mut bytes: Vec<u8>) -> Option<Self> {
        Fields(body).sample(|address, registers, rest| {
            let reserved = rest.u64()?;
            let stack = rest.take(reserved.try_into().ok()?)?;
            let filled = if reserved == 0 { 0 } else { rest.u64()? };
            bytes.clear();
            bytes.extend_from_slice(stack.get(..filled.try_into().ok()?)?);
            Some(Event::Stack { address, registers, bytes, page_bytes: rest.u64()? })
        })
    }
}

/// What is left of a record.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    fn u32(&mut self) -> Option<u32> {
        Some(u32::from_ne_bytes(*self.take(4)?.first_chunk()?))
    }

    fn u64(&mut self) -> Option<u64> {
        Some(u64::from_ne_bytes(*self.take(8)?.first_chunk()?))
    }

    fn text(&mut self) -> Option<String> {
        Some(std::ffi::CStr::from_bytes_until_nul(self.0).ok()?.to_string_lossy().into_owned())
    }

    fn sample(
        &mut self,
        rest: impl FnOnce(u64, Registers, &mut Self) -> Option<Event>,
    ) -> Option<Record> {
        let (pid, thread, time, address) = (self.u32()?, self.u32()?, self.u64()?, self.u64()?);
        let has_registers = self.u64()? != 0;
        let registers =
            if has_registers { Registers::read(|| self.u64())? } else { Registers::default() };
        Some(Record { time, pid, thread, event: rest(address, registers, self)? })
    }

    fn mapping(&mut self) -> Option<Mapping> {
        let (start, length, offset) = (self.u64()?, self.u64()?, self.u64()?);
        let (_device, inode, _generation) = (self.u64()?, self.u64()?, self.u64()?);
        let (protection, flags) = (self.u32()? as i32, self.u32()? as i32);
        Some(Mapping {
            range: start..start.checked_add(length).filter(|_| length > 0)?,
            writable: protection & libc::PROT_WRITE != 0,
            executable: protection & libc::PROT_EXEC != 0,
            shared: flags & libc::MAP_SHARED != 0,
            inheritable: true,
            has_huge_pages: false,
            offset,
            inode,
            path: self.text()?,
            memory: Memory::default(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damaged_records_give_no_more_than_they_hold() {
        let mut words = vec![7, 1000, 0x5000, 2];
        words.extend((0..Registers::MASK.count_ones()).map(u64::from));
        words.extend([16, 1, 2, 8, 0, 0]);
        let body: Vec<u8> = words.into_iter().flat_map(u64::to_ne_bytes).collect();
        let whole = Record::of_stacks(&body, Vec::new()).unwrap();
        assert!(
            matches!(whole.event, Event::Stack { address: 0x5000, bytes, .. } if bytes.len() == 8)
        );

        crate::mutation::each(&body, |body| {
            let others = (0..12).map(|kind| Record::of_faults(kind, 0, body));
            for record in others.chain([Record::of_stacks(body, Vec::new())]).flatten() {
                match record.event {
                    Event::Stack { bytes, .. } => assert!(bytes.len() < body.len()),
                    Event::Mapped(mapping) => assert!(!mapping.range.is_empty()),
                    _ => {}
                }
            }
        });
    }
}

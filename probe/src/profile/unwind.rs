//! Walks a copy of a stack, by `.eh_frame` where there is one and by frame pointers elsewhere.

use framehop::{FrameAddress, MayAllocateDuringUnwind, UnwindRegsNative, Unwinder as _};

use super::address_space::{AddressSpace, Code};
use super::binary::{Binaries, Unwinder};

const DEEPEST: usize = 1024;

/// One frame of a stack, before it has a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Site {
    /// At a linked address of one of the binaries.
    Binary {
        binary: usize,
        address: u64,
    },
    /// In code that one of the processes made at run time.
    Generated {
        process: usize,
        address: u64,
    },
    Vdso,
    Unknown,
    /// Stands for the outer frames, which were not copied or could not be unwound.
    Truncated,
    /// Stands for all the callers of a fault whose stack was lost.
    Lost,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Registers {
    pub(super) ip: u64,
    pub(super) sp: u64,
    fp: u64,
    #[cfg(target_arch = "aarch64")]
    lr: u64,
}

/// The bits of `MASK` are those of `<asm/perf_regs.h>`, and a sample has the lowest first.
#[cfg(target_arch = "x86_64")]
impl Registers {
    pub(super) const MASK: u64 = 0b111 << 6;

    pub(super) fn read(mut next: impl FnMut() -> Option<u64>) -> Option<Self> {
        Some(Self { fp: next()?, sp: next()?, ip: next()? })
    }

    fn native(self) -> UnwindRegsNative {
        UnwindRegsNative::new(self.ip, self.sp, self.fp)
    }
}

#[cfg(target_arch = "aarch64")]
impl Registers {
    pub(super) const MASK: u64 = 0b1111 << 29;

    pub(super) fn read(mut next: impl FnMut() -> Option<u64>) -> Option<Self> {
        Some(Self { fp: next()?, lr: next()?, sp: next()?, ip: next()? })
    }

    fn native(self) -> UnwindRegsNative {
        let mask = framehop::aarch64::PtrAuthMask::from_max_known_address((1 << 48) - 1);
        UnwindRegsNative::new_with_ptr_auth_mask(mask, self.lr, self.sp, self.fp)
    }
}

/// The code of one process.
#[derive(Clone, Copy)]
pub(super) struct Program<'a> {
    pub(super) process: usize,
    pub(super) space: &'a AddressSpace,
    pub(super) binaries: &'a Binaries,
}

impl Program<'_> {
    /// The A64 instruction at `address`, if it is in a file.
    pub(super) fn instruction(self, address: u64) -> Option<u32> {
        let region = self.space.get(&address)?;
        let Code::Binary(binary) = region.code? else { return None };
        self.binaries.all[binary].instruction(address.wrapping_sub(region.file_base))
    }

    pub(super) fn site(self, address: u64) -> Site {
        let Some(region) = self.space.get(&address) else { return Site::Unknown };
        match region.code {
            Some(Code::Binary(binary)) => {
                let offset = address.wrapping_sub(region.file_base);
                Site::Binary { binary, address: self.binaries.all[binary].tables().address(offset) }
            }
            Some(Code::Generated) => Site::Generated { process: self.process, address },
            Some(Code::Vdso) => Site::Vdso,
            None => Site::Unknown,
        }
    }
}

#[derive(Default)]
pub(super) struct Walker {
    cache: framehop::CacheNative<MayAllocateDuringUnwind>,
    /// It has no tables, so it follows frame pointers.
    bare: Unwinder,
}

impl Walker {
    /// Appends the frames of `stack` to `sites`, innermost first.
    pub(super) fn walk(
        &mut self,
        program: Program<'_>,
        registers: Registers,
        stack: &[u8],
        sites: &mut Vec<Site>,
    ) {
        let mut read = |address: u64| {
            let at = usize::try_from(address.wrapping_sub(registers.sp)).map_err(drop)?;
            stack.get(at..).and_then(<[u8]>::first_chunk).map(|&b| u64::from_ne_bytes(b)).ok_or(())
        };
        let mut native = registers.native();
        let mut site = program.site(registers.ip);
        for depth in 0..DEEPEST {
            let (unwinder, address) = match site {
                Site::Binary { binary, address } => {
                    (&program.binaries.all[binary].tables().unwinder, address)
                }
                Site::Generated { address, .. } => (&self.bare, address),
                Site::Vdso => (&self.bare, 0),
                _ if depth == 0 => return sites.push(site),
                _ => break,
            };
            sites.push(site);
            let frame = FrameAddress::from_return_address(address.wrapping_add(1))
                .filter(|_| depth > 0)
                .unwrap_or(FrameAddress::InstructionPointer(address));
            let skipped = (depth > 0 && matches!(site, Site::Generated { .. }))
                .then(|| leave_trampoline(program, &mut native, read))
                .flatten();
            let caller = match skipped {
                Some(caller) => caller,
                None => match unwinder.unwind_frame(frame, &mut native, &mut self.cache, &mut read)
                {
                    Ok(Some(caller)) => caller,
                    Ok(None) => return,
                    Err(_) => break,
                },
            };
            // A return address may be the first of the next function. The call is before it.
            site = program.site(caller.wrapping_sub(1));
        }
        // The dynamic loader's entry has no table that says that it is the outermost frame.
        let is_whole = matches!(sites.last(), Some(&Site::Binary { binary, address })
            if program.binaries.all[binary].tables().is_entry(address));
        if !is_whole {
            sites.push(Site::Truncated);
        }
    }
}

/// Under `-X perf`, CPython calls each Python function through a stub that has no unwind table
/// and, before 3.14, keeps no frame pointer. Its frame is one word, and then the return address.
#[cfg(target_arch = "x86_64")]
fn leave_trampoline(
    program: Program<'_>,
    registers: &mut UnwindRegsNative,
    read: impl Fn(u64) -> Result<u64, ()>,
) -> Option<u64> {
    let sp = registers.sp();
    let caller = read(sp.checked_add(8)?).ok()?;
    let has_frame_pointer = registers.bp() == sp;
    if has_frame_pointer || !matches!(program.site(caller), Site::Binary { .. }) {
        return None;
    }
    registers.set_sp(sp.checked_add(16)?);
    registers.set_ip(caller);
    Some(caller)
}

#[cfg(target_arch = "aarch64")]
fn leave_trampoline(
    _: Program<'_>,
    _: &mut UnwindRegsNative,
    _: impl Fn(u64) -> Result<u64, ()>,
) -> Option<u64> {
    None
}

//! Holding the other threads in a signal handler, and starting them again in a child.
//!
//! # Why it is sound
//!
//! When the kernel delivers a signal, it writes all of the thread's registers, its signal mask and
//! its alternate stack to a frame on that thread's stack. The thread then waits in the handler.
//! Once every other thread does, the whole state of the program is in memory, and a fork copies it.
//! The child starts a kernel thread for each, on the same thread-local block, which calls
//! `rt_sigreturn` on that frame. So each goes on from where it was, with each lock that it held, as
//! if it had not been scheduled for a while. No fork handler of C's or CPython's is run, as they
//! would forget those threads and reset their locks.
//!
//! The rest of what the kernel keeps for a thread is the word that tells of its end, its list of robust
//! mutexes and its area for restartable sequences. Each is registered again. The id itself changes,
//! and the kernel writes the new one where the C library looks for it. A lock that has the old id in
//! it could not be unlocked, and one in shared memory would have an owner in each child. So the host
//! carries no thread that [holds the first kind](super::owners), or may use the second.
//!
//! A held thread may have a lock that the main thread comes to need. That cannot be unsound, but it
//! would hang. So one of the held threads [`watch`]es the main one, and lets all go if it waits.
//!
//! Only the main thread gives orders. The handler makes system calls, and neither allocates nor locks.

use std::cell::UnsafeCell;
use std::ffi::{c_int, c_void};
use std::io;
use std::ptr::null;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI32, AtomicU32, AtomicUsize};
use std::time::{Duration, Instant};

use libc::{siginfo_t, syscall};
use nix::errno::Errno;
use nix::unistd::{Pid, getpid, gettid};

use super::machine;
use super::rest::Call;

/// The kernel's number for a thread.
pub(crate) type Id = i32;

/// glibc's own signal for `setuid`, which it lets no thread block or wait for.
const SIGNAL: c_int = 33;
const MOST_THREADS: usize = 4096;
/// A thread that was asleep a moment ago has this long to take the signal.
const TIME_TO_ANSWER: Duration = Duration::from_secs(1);
const BETWEEN_GLANCES: Duration = Duration::from_millis(50);
/// The main thread is stuck after so many glances in a row at it in a lock, or in any other wait.
const STUCK_AFTER: (u32, u32) = (5, 40);

// The states of a place. The main thread makes the changes that are marked with a star.
//
//     VACANT *▶ ASKED ─▶ BUSY ─▶ HELD *▶ RELEASED ─▶ VACANT
//                                 ▲▼*
//                             WATCHING ◀▶ BUSY
const VACANT: u32 = 0;
const ASKED: u32 = 1;
const BUSY: u32 = 2;
const HELD: u32 = 3;
const WATCHING: u32 = 4;
const RELEASED: u32 = 5;

struct Place {
    /// A futex.
    state: AtomicU32,
    id: AtomicI32,
    /// The main thread writes it while the place is `VACANT`.
    call: UnsafeCell<Call>,
    /// The handler writes it, between `ASKED` and `HELD`.
    thread: UnsafeCell<Thread>,
}

// SAFETY: `state` gives each cell one writer at a time, and no reader meanwhile.
unsafe impl Sync for Place {}

#[derive(Clone, Copy)]
struct Thread {
    context: usize,
    thread_pointer: usize,
    id_address: usize,
    /// The kernel clears this word when the thread ends.
    exit_address: usize,
    robust_list: (usize, usize),
    errno: c_int,
}

// SAFETY: all of its fields are integers.
static PLACES: [Place; MOST_THREADS] = unsafe { std::mem::zeroed() };
static PLACES_USED: AtomicUsize = AtomicUsize::new(0);
/// The process whose threads are in the places.
static OWNER: AtomicI32 = AtomicI32::new(0);
/// The child that [`fork`] has made of it, until that has revived them.
static HEIR: AtomicI32 = AtomicI32::new(0);
static REVIVAL_FAILURE: AtomicI32 = AtomicI32::new(0);
static GLIBC_HANDLER: AtomicUsize = AtomicUsize::new(0);
static LAYOUT: OnceLock<machine::Layout> = OnceLock::new();

type Handler = extern "C" fn(c_int, *mut siginfo_t, *mut c_void);

impl Place {
    fn is(&self, state: u32) -> bool {
        self.state.load(SeqCst) == state
    }

    fn change(&self, from: u32, to: u32) -> bool {
        let has_changed = self.state.compare_exchange(from, to, SeqCst, SeqCst).is_ok();
        let wake = libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG;
        // SAFETY: the word is static.
        has_changed && unsafe { syscall(libc::SYS_futex, &self.state, wake, i32::MAX) } >= 0
    }

    /// It may return early.
    fn wait_while(&self, state: u32, limit: Option<Duration>) {
        let limit = limit.map(|it| *nix::sys::time::TimeSpec::from(it).as_ref());
        let limit = limit.as_ref().map_or(null(), std::ptr::from_ref);
        let wait = libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG;
        // SAFETY: the word is static, and the limit is null or outlives the call.
        unsafe { syscall(libc::SYS_futex, &self.state, wait, state, limit) };
    }

    /// Its state, once its thread has done what it was doing.
    fn settled(&self) -> u32 {
        loop {
            match self.state.load(SeqCst) {
                state @ (BUSY | RELEASED) => self.wait_while(state, None),
                state => return state,
            }
        }
    }

    fn is_held(&self) -> bool {
        matches!(self.settled(), HELD | WATCHING)
    }
}

fn places() -> &'static [Place] {
    &PLACES[..PLACES_USED.load(SeqCst)]
}

/// The places, for the main thread. In a child that has not revived its threads, they are gone.
fn own_places() -> &'static [Place] {
    assert_eq!(gettid(), getpid(), "only the main thread holds others");
    if OWNER.swap(getpid().as_raw(), SeqCst) != getpid().as_raw() {
        places().iter().for_each(|place| place.state.store(VACANT, SeqCst));
        HEIR.store(0, SeqCst);
    }
    places()
}

// The main thread's orders.

pub(super) fn held() -> Vec<Id> {
    own_places().iter().filter(|it| it.is_held()).map(|it| it.id.load(SeqCst)).collect()
}

pub(super) fn unheld() -> io::Result<Vec<Id>> {
    let held = held();
    let names = std::fs::read_dir("/proc/self/task")?.flatten().map(|entry| entry.file_name());
    let ids = names.filter_map(|name| name.to_str()?.parse().ok());
    Ok(ids.filter(|id| *id != getpid().as_raw() && !held.contains(id)).collect())
}

/// A listing may skip a thread while another ends, but the folder's links are the kernel's own count.
pub(super) fn are_all_held() -> bool {
    let links = nix::sys::stat::stat("/proc/self/task").map(|it| it.st_nlink as usize);
    links == Ok(3 + own_places().iter().filter(|it| it.is_held()).count())
}

pub(super) fn call_of(id: Id) -> Option<Call> {
    let places = (gettid() == getpid()).then(own_places)?;
    let place = places.iter().find(|it| it.id.load(SeqCst) == id && it.is_held())?;
    // SAFETY: only this thread writes it.
    Some(unsafe { *place.call.get() })
}

/// Returns whether the thread was still in `call`, and so is held.
pub(super) fn hold(id: Id, call: Call) -> io::Result<bool> {
    install_handler()?;
    let vacant = own_places().iter().position(|it| it.is(VACANT));
    let index = vacant.unwrap_or(places().len());
    let Some(place) = PLACES.get(index) else { return Ok(false) };
    PLACES_USED.fetch_max(index + 1, SeqCst);
    // SAFETY: the place is vacant.
    unsafe { *place.call.get() = call };
    place.id.store(id, SeqCst);
    place.state.store(ASKED, SeqCst);

    // SAFETY: the information is as large as the kernel's. With a code other than that of `tgkill`,
    // the signal is not taken for glibc's. It fails if the thread has ended.
    let is_sent = unsafe {
        let mut information: siginfo_t = std::mem::zeroed();
        (information.si_signo, information.si_code) = (SIGNAL, libc::SI_QUEUE);
        syscall(libc::SYS_rt_tgsigqueueinfo, getpid().as_raw(), id, SIGNAL, &information) == 0
    };
    let deadline = Instant::now() + TIME_TO_ANSWER;
    while is_sent && place.is(ASKED) && Instant::now() < deadline && exists(id) {
        place.wait_while(ASKED, Some(Duration::from_millis(2)));
    }
    let is_held = !place.change(ASKED, VACANT) && place.is_held();
    watch(true);
    Ok(is_held)
}

fn exists(id: Id) -> bool {
    // SAFETY: it takes integers, and sends nothing.
    unsafe { syscall(libc::SYS_tgkill, getpid().as_raw(), id, 0) == 0 }
}

pub(super) fn release(ids: &[Id]) {
    let was_watched = own_places().iter().any(|it| it.settled() == WATCHING);
    watch(false);
    for place in places().iter().filter(|it| ids.contains(&it.id.load(SeqCst))) {
        place.change(HELD, RELEASED);
    }
    watch(was_watched);
}

pub(super) fn watch(is_on: bool) {
    if let Some(watcher) = own_places().iter().find(|it| it.settled() == WATCHING) {
        while !is_on && !watcher.change(WATCHING, HELD) && watcher.settled() == WATCHING {}
    } else if is_on {
        _ = places().iter().any(|it| it.change(HELD, WATCHING));
    }
}

/// Returns the child's pid in the parent. The child is to [`revive`] the threads, or to fork again.
pub(crate) fn fork() -> io::Result<Option<Pid>> {
    if HEIR.load(SeqCst) != getpid().as_raw() {
        watch(false);
        if !are_all_held() {
            return Err(io::Error::other("a thread of the app's would not come to rest"));
        }
    }
    let own = Thread::this_one(0).ok_or(Errno::ENOTSUP)?;
    let flags = libc::CLONE_CHILD_SETTID | libc::SIGCHLD;
    // SAFETY: see the module. This is the call that glibc's `fork` makes. Only these two
    // addresses are not inherited, and they mean the same in the child.
    unsafe {
        let child =
            Errno::result(syscall(libc::SYS_clone, flags, 0usize, 0usize, own.id_address, 0usize))?;
        if child != 0 {
            return Ok(Some(Pid::from_raw(child as i32)));
        }
        syscall(libc::SYS_set_tid_address, own.exit_address);
        syscall(libc::SYS_set_robust_list, own.robust_list.0, own.robust_list.1);
    }
    HEIR.store(getpid().as_raw(), SeqCst);
    Ok(None)
}

/// Starts these threads of the parent's again, held and not watching, and returns their new ids.
/// Any other is left behind, as by a plain fork.
pub(super) fn revive(ids: &[Id]) -> io::Result<Vec<Id>> {
    if gettid() != getpid() || HEIR.swap(0, SeqCst) != getpid().as_raw() {
        return Err(io::Error::other("this is not the new child of a fork that carries threads"));
    }
    let is_kept = |place: &Place| place.is(HELD) && ids.contains(&place.id.load(SeqCst));
    places().iter().filter(|it| !is_kept(it)).for_each(|it| it.state.store(VACANT, SeqCst));
    OWNER.store(getpid().as_raw(), SeqCst);
    let find = |id: &Id| places().iter().find(|it| it.is(HELD) && it.id.load(SeqCst) == *id);
    let kept: Vec<&Place> = ids.iter().map(find).collect::<Option<_>>().ok_or(Errno::ESRCH)?;

    // Each begins with this mask, and gets its own from its frame.
    let mask = swap_signal_mask(u64::MAX);
    let started = kept.iter().try_for_each(|place| start(place));
    swap_signal_mask(mask);
    started?;
    kept.iter().for_each(|place| _ = place.settled());
    match REVIVAL_FAILURE.swap(0, SeqCst) {
        0 => Ok(kept.iter().map(|place| place.id.load(SeqCst)).collect()),
        errno => Err(io::Error::from_raw_os_error(errno)),
    }
}

fn start(place: &'static Place) -> io::Result<()> {
    use libc::*;
    let flags = CLONE_VM
        | CLONE_FS
        | CLONE_FILES
        | CLONE_SIGHAND
        | CLONE_THREAD
        | CLONE_SYSVSEM
        | CLONE_SETTLS
        | CLONE_PARENT_SETTID
        | CLONE_CHILD_CLEARTID;
    if !place.change(HELD, BUSY) {
        return Err(Errno::ESRCH.into());
    }
    // SAFETY: these are the flags of `pthread_create`. The thread that had this block and this stack
    // does not exist in this process, and the change above lets only one succeed it. Its handler had
    // the stack below the frame, and will never run again, so `go_on` can have that.
    let id = unsafe {
        let Thread { context, thread_pointer, id_address, exit_address, .. } = *place.thread.get();
        let stack = ((context - size_of::<usize>()) & !15) as *mut c_void;
        let place = std::ptr::from_ref(place).cast_mut().cast();
        clone(go_on, stack, flags, place, id_address, thread_pointer, exit_address)
    };
    if id < 0 {
        let error = io::Error::last_os_error();
        place.change(BUSY, VACANT);
        return Err(coldfork_master::cannot_start("a thread", error));
    }
    place.id.store(id, SeqCst);
    Ok(())
}

/// Unlike glibc's function, it can block glibc's own signals.
fn swap_signal_mask(new: u64) -> u64 {
    let mut old = 0u64;
    // SAFETY: the kernel's set is one word.
    unsafe {
        syscall(libc::SYS_rt_sigprocmask, libc::SIG_SETMASK, &new, &mut old, size_of::<u64>())
    };
    old
}

/// It stays, since a signal that a thread has not answered in time may yet arrive.
fn install_handler() -> io::Result<()> {
    /// The kernel's `struct sigaction`. glibc's function refuses this signal.
    #[repr(C)]
    #[derive(Default)]
    struct Action {
        handler: usize,
        flags: u64,
        restorer: usize,
        mask: u64,
    }
    LAYOUT.get_or_init(machine::layout);
    let (mut old, none, size) = (Action::default(), null::<Action>(), size_of::<u64>());
    // SAFETY: it changes nothing, and `old` outlives the call.
    Errno::result(unsafe { syscall(libc::SYS_rt_sigaction, SIGNAL, none, &mut old, size) })?;
    let handler = on_signal as Handler as usize;
    if old.handler == handler {
        return Ok(());
    }
    if old.flags & libc::SA_SIGINFO as u64 == 0 || old.handler <= libc::SIG_IGN {
        return Err(io::Error::other("the C library has no handler for signal 33"));
    }
    GLIBC_HANDLER.store(old.handler, SeqCst);
    let flags = old.flags | (libc::SA_RESTART | libc::SA_ONSTACK) as u64;
    let new = Action { handler, flags, mask: u64::MAX, ..old };
    // SAFETY: the handler is safe in a signal's context, and passes glibc's signals on to glibc.
    Errno::result(unsafe { syscall(libc::SYS_rt_sigaction, SIGNAL, &new, none, size) })?;
    Ok(())
}

// The held threads' side. All of it runs with every signal blocked.

impl Thread {
    fn this_one(context: usize) -> Option<Self> {
        let (errno, thread_pointer) = (Errno::last_raw(), machine::thread_pointer());
        let (mut exit_address, mut robust_list) = (0usize, (0, 0));
        // SAFETY: each result is a word that outlives its call.
        let is_known = unsafe {
            libc::prctl(libc::PR_GET_TID_ADDRESS, &mut exit_address) == 0
                && syscall(libc::SYS_get_robust_list, 0, &mut robust_list.0, &mut robust_list.1)
                    == 0
        };
        // Before glibc 2.43 they are one word.
        let id_address = LAYOUT.get()?.id.map_or(exit_address, |offset| thread_pointer + offset);
        // SAFETY: it is null, or a word of this thread's block.
        let id = unsafe { (id_address as *const Id).as_ref() }.filter(|_| is_known)?;
        let thread = Self { context, thread_pointer, id_address, exit_address, robust_list, errno };
        (*id == gettid().as_raw()).then_some(thread)
    }
}

extern "C" fn on_signal(signal: c_int, information: *mut siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes its own frame. The address was that of a handler with `SA_SIGINFO`.
    unsafe {
        if (*information).si_code != libc::SI_QUEUE {
            let glibc: Handler = std::mem::transmute(GLIBC_HANDLER.load(SeqCst));
            return glibc(signal, information, context);
        }
    }
    let errno = Errno::last_raw();
    let thread = Thread::this_one(context as usize);
    let is_mine = |it: &&Place| it.is(ASKED) && it.id.load(SeqCst) == gettid().as_raw();
    if let Some(place) = places().iter().find(is_mine).filter(|it| it.change(ASKED, BUSY)) {
        // SAFETY: the place is this thread's while it is busy, and so is the frame.
        let is_at_rest = place.id.load(SeqCst) == gettid().as_raw()
            && unsafe { machine::interrupts(&mut *context.cast(), &*place.call.get()) };
        if let Some(thread) = thread.filter(|_| is_at_rest) {
            // SAFETY: as above.
            unsafe { *place.thread.get() = thread };
            stay(place);
        } else {
            place.change(BUSY, VACANT);
        }
    }
    Errno::set_raw(errno);
}

/// A revived thread's first function.
extern "C" fn go_on(place: *mut c_void) -> c_int {
    // SAFETY: `start` passes a static place, which is this thread's while it is busy. The list and
    // the area are in this thread's block, where they were registered in the parent.
    unsafe {
        let place = &*place.cast::<Place>();
        let Thread { context, thread_pointer, robust_list, errno, .. } = *place.thread.get();
        let register = |&(offset, size): &(isize, u32)| {
            let area = thread_pointer.wrapping_add_signed(offset);
            syscall(libc::SYS_rseq, area, size, 0, machine::RSEQ_SIGNATURE)
        };
        if syscall(libc::SYS_set_robust_list, robust_list.0, robust_list.1) != 0
            || LAYOUT.get().and_then(|it| it.rseq.as_ref()).map_or(0, register) != 0
        {
            REVIVAL_FAILURE.store(Errno::last_raw(), SeqCst);
        }
        stay(place);
        Errno::set_raw(errno);
        machine::return_from_signal(context)
    }
}

/// Returns once the thread has been let go.
fn stay(place: &Place) {
    place.change(BUSY, HELD);
    let (mut in_lock, mut in_wait) = (0, 0);
    while !place.change(RELEASED, VACANT) {
        if !place.is(WATCHING) {
            (in_lock, in_wait) = (0, 0);
            place.wait_while(HELD, None);
            continue;
        }
        place.wait_while(WATCHING, Some(BETWEEN_GLANCES));
        if place.change(WATCHING, BUSY) {
            let call = call_of_main_thread();
            in_lock = if call == Some(libc::SYS_futex) { in_lock + 1 } else { 0 };
            in_wait = if call.is_some() { in_wait + 1 } else { 0 };
            let is_stuck = in_lock >= STUCK_AFTER.0 || in_wait >= STUCK_AFTER.1;
            if is_stuck {
                places().iter().for_each(|other| _ = other.change(HELD, RELEASED));
            }
            place.change(BUSY, if is_stuck { RELEASED } else { WATCHING });
        }
    }
}

/// The number of the system call that it is at rest in, unless that is to wait for an order's effect.
fn call_of_main_thread() -> Option<i64> {
    let mut line = [0u8; 64];
    // SAFETY: the path ends in a null byte, and the read stays within `line`. Unlike glibc's
    // functions, these are no points of cancellation.
    let length = unsafe {
        let path = c"/proc/self/syscall".as_ptr();
        let file =
            syscall(libc::SYS_openat, libc::AT_FDCWD, path, libc::O_RDONLY | libc::O_CLOEXEC);
        let length = syscall(libc::SYS_read, file, line.as_mut_ptr(), line.len());
        syscall(libc::SYS_close, file);
        usize::try_from(length).ok()?
    };
    let mut words = std::str::from_utf8(&line[..length]).ok()?.split(' ');
    let number = words.next()?.parse().ok()?;
    let first = usize::from_str_radix(words.next()?.strip_prefix("0x")?, 16).ok()?;
    let is_order = PLACES.as_ptr_range().contains(&(first as *const Place));
    machine::timeout_of(number).filter(|_| !is_order).map(|_| number)
}

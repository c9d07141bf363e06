// Takes known numbers of faults in known functions. The first argument picks a scene.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <linux/filter.h>
#include <linux/kcmp.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define APART __attribute__((noinline))
#define EACH_PAGE(pages, count) \
    for (volatile char *page = (pages), *end = page + (count) * size; page < end; page += size)

static long size;
static char *inherited;

static char *map(long count, int flags, int file) {
    char *pages = mmap(0, count * size, PROT_READ | PROT_WRITE, MAP_PRIVATE | flags, file, 0);
    if (pages == MAP_FAILED) abort();
    madvise(pages, count * size, MADV_NOHUGEPAGE);
    return pages;
}

static char *fresh(long count) { return map(count, MAP_ANONYMOUS | MAP_NORESERVE, -1); }

// Each stores a different value, so that no two are folded into one.
APART static void build(char *pages, long count) { EACH_PAGE(pages, count) *page = 1; }
APART static void copy(char *pages, long count) { EACH_PAGE(pages, count) *page = 2; }
APART static void touch(char *pages, long count) { EACH_PAGE(pages, count) *page = 3; }
APART static void dirty_file(char *pages, long count) { EACH_PAGE(pages, count) *page = 4; }
APART static void copy_in_thread(char *pages, long count) { EACH_PAGE(pages, count) *page = 5; }
APART static void write_alone(char *pages, long count) { EACH_PAGE(pages, count) *page = 7; }
APART static void undo(char *pages, long count) { EACH_PAGE(pages, count) ++*page, --*page; }
APART static void read_then_write(char *pages, long count) { EACH_PAGE(pages, count) *page = *page + 6; }
APART static void only_read(char *pages, long count) { EACH_PAGE(pages, count) (void)*page; }

APART static void middle(char *pages, long count) { copy(pages, count); }
APART static void outer(char *pages, long count) { middle(pages, count); }

static void say(const char *word) { dprintf(1, "%s %d\n", word, getpid()); }

// The test closes the pipe when it ends, even by a panic.
static void await_line(void) {
    char byte;
    if (read(0, &byte, 1) != 1) _exit(0);
}

static void *in_thread(void *pages) {
    copy_in_thread(pages, 70);
    return 0;
}

static void *in_thread_when_told(void *pages) {
    await_line();
    return in_thread(pages);
}

static void work(pthread_t thread, const char *library) {
    outer(inherited, 300);
    touch(fresh(500), 500);
    read_then_write(fresh(40), 40);
    FILE *file = tmpfile();
    if (ftruncate(fileno(file), 25 * size)) abort();
    dirty_file(map(25, 0, fileno(file)), 25);
    pthread_join(thread, 0);
    void *late = dlopen(library, RTLD_NOW);
    ((void (*)(char *, long, long))dlsym(late, "enter_library"))(inherited + 400 * size, 90, size);
    dlclose(late);
}

static void faults(const char *library, int when_told) {
    build(inherited = fresh(1000), 1000);
    if (fork() == 0) {
        pthread_t thread;
        pthread_create(&thread, 0, when_told ? in_thread_when_told : in_thread, inherited + 300 * size);
        if (when_told) say("ready"), await_line();
        work(thread, library);
        _exit(0);
    }
    wait(0);
    for (int child = 0; child < 20; child++) {
        if (fork() == 0) undo(inherited, 3), _exit(0);
        wait(0);
    }
    write_alone(inherited, 1000);
}

// The child makes 600 identical copies, 300 with one word changed, 150 rewritten and 800 new pages.
static void hold(void) {
    char *sparse = mmap(0, 4L << 40, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (sparse != MAP_FAILED && !mprotect(sparse + (2L << 40), size, PROT_WRITE)) sparse[2L << 40] = 1;
    build(inherited = fresh(4000), 4000);
    char *unwritten = fresh(800);
    only_read(unwritten, 400);
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    dprintf(1, "heap %lu\n", (unsigned long)inherited);
    await_line();
    if (fork() == 0) {
        prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
        prctl(PR_SET_NAME, "<b>\033[2J=\"x");
        undo(inherited, 600);
        copy(inherited + 600 * size, 300);
        memset(inherited + 900 * size, 7, 150 * size);
        madvise(inherited + 3000 * size, 100 * size, MADV_DONTNEED);
        touch(unwritten, 800);
        say("ready");
    }
    for (;;) await_line();
}

// One process writes to the first page of eight huge pages, where the kernel gives those.
static void huge(int in_child) {
    long huge = 2 << 20;
    char *pages = aligned_alloc(huge, 8 * huge);
    madvise(pages, 8 * huge, MADV_HUGEPAGE);
    build(pages, 8 * huge / size);
    int is_child = fork() == 0;
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    if (is_child == in_child) {
        for (int index = 0; index < 8; index++) undo(pages + index * huge, 1);
        say("ready");
    }
    for (;;) await_line();
}

// The child fills 700 pages of shared memory, and leaks `count` pages.
static void leak(long count) {
    char *buffers = mmap(0, 700 * size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (fork() == 0) build(buffers, 700), touch(fresh(count), count), _exit(0);
    wait(0);
}

static void churn(void) {
    signal(SIGCHLD, SIG_IGN);
    build(inherited = fresh(200), 200);
    say("ready");
    for (int child = 0; child < 5000; child++, usleep(1000))
        if (fork() == 0) copy(inherited, 200), usleep(child % 10 * 1000), _exit(0);
    await_line();
}

static void *say_ready_alone(void *main_thread) {
    pthread_join((pthread_t)main_thread, 0);
    dprintf(1, "thread %ld\n", syscall(SYS_gettid));
    for (say("ready");;) await_line();
}

// The child copies 300 pages, and its main thread exits.
static void headless(void) {
    build(inherited = fresh(300), 300);
    if (fork() == 0) {
        copy(inherited, 300);
        pthread_create(&(pthread_t){0}, 0, say_ready_alone, (void *)pthread_self());
        pthread_exit(0);
    }
    wait(0);
}

static void borrow(void) {
    dprintf(1, "kcmp %ld\n", syscall(SYS_kcmp, getpid(), getpid(), KCMP_VM, 0, 0));
    if (vfork() == 0) say("ready"), await_line(), _exit(0);
}

// Runs a command as Docker's default profile would.
static void deny_perf(char **command) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_perf_event_open, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    if (!prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, rules})) execv(*command, command);
    abort();
}

int main(int count, char **words) {
    size = sysconf(_SC_PAGESIZE);
    if (count < 2) return 2;
    if (!strcmp(words[1], "faults")) faults(words[2], 0);
    if (!strcmp(words[1], "faults-when-told")) faults(words[2], 1);
    if (!strcmp(words[1], "hold")) hold();
    if (!strcmp(words[1], "huge")) huge(1);
    if (!strcmp(words[1], "huge-in-parent")) huge(0);
    if (!strcmp(words[1], "headless")) headless();
    if (!strcmp(words[1], "vfork")) borrow();
    if (!strcmp(words[1], "daemon") && fork() == 0) say("ready"), await_line();
    if (!strcmp(words[1], "leak")) leak(atol(words[2]));
    if (!strcmp(words[1], "churn")) churn();
    if (!strcmp(words[1], "deny-perf")) deny_perf(words + 2);
    if (!strcmp(words[1], "undumpable")) prctl(PR_SET_DUMPABLE, 0), say("ready"), await_line();
    if (!strcmp(words[1], "stubborn")) signal(SIGINT, SIG_IGN), say("ready"), await_line();
    if (!strcmp(words[1], "flood")) {
        say("ready"), await_line();
        for (char *pages = fresh(1000); count++ < 202; madvise(pages, 1000 * size, MADV_DONTNEED))
            touch(pages, 1000);
        say("done"), await_line();
    }
    return 0;
}

// `faults PAGES` touches that many pages, and forks a child that copies them all. With a second
// argument the child then says "ready", and both wait for their input to end.
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#define APART __attribute__((noinline))

static long size, bytes;

APART static void touch_pages(volatile char *pages) {
    for (long at = 0; at < bytes; at += size) pages[at] = 1;
}

APART static void copy_pages(volatile char *pages) {
    for (long at = 0; at < bytes; at += size) pages[at] = 2;
}

// A dozen frames and 3 KiB of stack, as under a small service.
APART static void descend(int depth, void (*leaf)(volatile char *), char *pages) {
    volatile char frame[240];
    frame[0] = 0;
    depth ? descend(depth - 1, leaf, pages) : leaf(pages);
    frame[1] = frame[0];
}

int main(int count, char **words) {
    if (count < 2) return 2;
    size = sysconf(_SC_PAGESIZE);
    bytes = atol(words[1]) * size;
    char byte, *pages = mmap(0, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (pages == MAP_FAILED) return 1;
    madvise(pages, bytes, MADV_NOHUGEPAGE);
    descend(12, touch_pages, pages);
    if (fork() == 0) {
        descend(12, copy_pages, pages);
        _exit(count > 2 && (write(1, "ready\n", 6) < 0 || read(0, &byte, 1) < 0));
    }
    wait(0);
    return 0;
}

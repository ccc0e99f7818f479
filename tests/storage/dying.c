/* Preloaded into a test's processes. After die_after(n, signal), the process gets the signal just after its n-th
   call that changes the disk, LMDB's own included. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <signal.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

static int calls_left, fatal_signal;

void die_after(int calls, int signal) {
    calls_left = calls;
    fatal_signal = signal;
}

static int is_file(int descriptor) {
    struct stat status;
    int before = errno, found = fstat(descriptor, &status) == 0 && S_ISREG(status.st_mode);
    errno = before;
    return found;
}

#define WATCH(type, name, parameters, arguments, counts)                           \
    type name parameters {                                                         \
        type result = ((type(*) parameters)dlsym(RTLD_NEXT, #name)) arguments;     \
        if (calls_left > 0 && (counts) && --calls_left == 0) raise(fatal_signal);  \
        return result;                                                             \
    }

WATCH(ssize_t, write, (int fd, const void *data, size_t size), (fd, data, size), is_file(fd))
WATCH(ssize_t, writev, (int fd, const struct iovec *parts, int count), (fd, parts, count), is_file(fd))
WATCH(ssize_t, pwrite, (int fd, const void *data, size_t size, off_t at), (fd, data, size, at), 1)
WATCH(ssize_t, pwrite64, (int fd, const void *data, size_t size, off64_t at), (fd, data, size, at), 1)
WATCH(int, fsync, (int fd), (fd), 1)
WATCH(int, fdatasync, (int fd), (fd), 1)
WATCH(int, ftruncate, (int fd, off_t size), (fd, size), 1)
WATCH(int, ftruncate64, (int fd, off64_t size), (fd, size), 1)
WATCH(int, rename, (const char *from, const char *to), (from, to), 1)
WATCH(int, unlink, (const char *path), (path), 1)
WATCH(int, unlinkat, (int folder, const char *path, int flags), (folder, path, flags), 1)
WATCH(int, mkdir, (const char *path, mode_t mode), (path, mode), 1)
WATCH(int, rmdir, (const char *path), (path), 1)

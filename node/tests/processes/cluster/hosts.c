// Preloaded into a node, this gives it a bad disk or name service, as the files in $HOST say:
//
//   sync       how many milliseconds a sync takes, or -1 to hang until that changes
//   lookup     how many a lookup takes, or -1 to fail
//   read-only  exists if no file can be opened for writing
//   address    the only one that the machine has, which a socket for 0.0.0.0 gets
//   NAME       the address of that host
//
// No name gets to the real name service. One that has no file does not exist, except localhost.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <netdb.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static int setting(const char *name, char value[64]) {
    char path[4096];
    snprintf(path, sizeof path, "%s/%s", getenv("HOST"), name);
    int file = (int)syscall(SYS_openat, AT_FDCWD, path, O_RDONLY);
    if (file < 0) return 0;
    ssize_t len = read(file, value, 63);
    close(file);
    value[len < 0 ? 0 : len] = 0;
    return 1;
}

static int number(const char *name) {
    char value[64];
    return setting(name, value) ? atoi(value) : 0;
}

static int slowly(long call, int fd) {
    int delay;
    while ((delay = number("sync")) < 0) usleep(20000);
    if (delay) usleep(1000 * delay);
    return (int)syscall(call, fd);
}

int fsync(int fd) { return slowly(SYS_fsync, fd); }

int fdatasync(int fd) { return slowly(SYS_fdatasync, fd); }

int open64(const char *path, int flags, ...) {
    char value[64];
    va_list rest;
    va_start(rest, flags);
    int mode = va_arg(rest, int);
    va_end(rest);
    if ((flags & O_ACCMODE) != O_RDONLY && setting("read-only", value)) {
        errno = EROFS;
        return -1;
    }
    return (int)syscall(SYS_openat, AT_FDCWD, path, flags, mode);
}

int bind(int fd, const struct sockaddr *to, socklen_t len) {
    char value[64];
    if (to->sa_family == AF_INET && setting("address", value)) {
        struct sockaddr_in own = *(const struct sockaddr_in *)to;
        if (own.sin_addr.s_addr == INADDR_ANY) inet_pton(AF_INET, value, &own.sin_addr);
        return (int)syscall(SYS_bind, fd, &own, sizeof own);
    }
    return (int)syscall(SYS_bind, fd, to, len);
}

int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints,
                struct addrinfo **found) {
    int (*real)(const char *, const char *, const struct addrinfo *, struct addrinfo **) =
        dlsym(RTLD_NEXT, "getaddrinfo");
    char address[64] = "127.0.0.1";
    int delay = number("lookup");
    if (delay < 0) return EAI_AGAIN;
    usleep(1000 * delay);
    if (!setting(name, address) && strcmp(name, "localhost")) return EAI_NONAME;
    return real(address, service, hints, found);
}

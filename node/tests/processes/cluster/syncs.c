// Preloaded into a node, this records what each sync has made sure of, in the folder $SYNCS:
// a hard link to every file by its inode, and a journal of "file INODE SIZE" and
// "folder INODE NAME=INODE...".
#define _GNU_SOURCE
#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static void list(int folder, int records, FILE *line) {
    DIR *entries = fdopendir(openat(folder, ".", O_RDONLY));
    for (struct dirent *entry; entries && (entry = readdir(entries));) {
        char inode[32];
        snprintf(inode, sizeof inode, "%lu", (unsigned long)entry->d_ino);
        if (entry->d_name[0] != '.') {
            linkat(folder, entry->d_name, records, inode, 0);
            fprintf(line, " %s=%s", entry->d_name, inode);
        }
    }
    if (entries) closedir(entries);
}

static int recorded(long call, int fd) {
    struct stat before;
    char *text = NULL;
    size_t len = 0;
    int records = open(getenv("SYNCS"), O_RDONLY);
    FILE *line = open_memstream(&text, &len);
    fstat(fd, &before);
    if (S_ISDIR(before.st_mode)) {
        fprintf(line, "folder %lu", (unsigned long)before.st_ino);
        list(fd, records, line);
    } else {
        fprintf(line, "file %lu %ld", (unsigned long)before.st_ino, (long)before.st_size);
    }
    fputc('\n', line);
    fclose(line);
    // A slow disk, so that an answer that did not wait for it would be well ahead.
    usleep(2000);
    int result = (int)syscall(call, fd);
    int journal = openat(records, "journal", O_WRONLY | O_APPEND | O_CREAT, 0600);
    if (result == 0 && write(journal, text, len) < 0) abort();
    close(journal);
    close(records);
    free(text);
    return result;
}

int fsync(int fd) { return recorded(SYS_fsync, fd); }

int fdatasync(int fd) { return recorded(SYS_fdatasync, fd); }

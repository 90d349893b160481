/* A source of names for nsswitch.conf, as sss and ldap are. It knows one user, one group and one
 * host. Like a module of another glibc, it crashes any program but the machine's own getent. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <grp.h>
#include <netdb.h>
#include <nss.h>
#include <pwd.h>
#include <stdlib.h>
#include <string.h>

__attribute__((constructor)) static void crash_strangers(void) {
    if (strcmp(program_invocation_short_name, "getent") != 0)
        abort();
}

enum nss_status _nss_foreign_getpwnam_r(const char *name, struct passwd *user, char *, size_t, int *) {
    *user = (struct passwd){"faruser", "x", 4242, 4242, "", "/", "/bin/sh"};
    return strcmp(name, user->pw_name) ? NSS_STATUS_NOTFOUND : NSS_STATUS_SUCCESS;
}

enum nss_status _nss_foreign_getgrnam_r(const char *name, struct group *group, char *, size_t, int *) {
    static char *members[] = {NULL};
    *group = (struct group){"fargroup", "x", 4343, members};
    return strcmp(name, group->gr_name) ? NSS_STATUS_NOTFOUND : NSS_STATUS_SUCCESS;
}

enum nss_status _nss_foreign_gethostbyname4_r(const char *name, struct gaih_addrtuple **found, char *,
                                              size_t, int *, int *host_error, int *) {
    static struct gaih_addrtuple loopback = {.name = "farhost", .family = AF_INET};
    if (strcmp(name, loopback.name) != 0) {
        *host_error = HOST_NOT_FOUND;
        return NSS_STATUS_NOTFOUND;
    }
    loopback.addr[0] = htonl(INADDR_LOOPBACK);
    *found = &loopback;
    return NSS_STATUS_SUCCESS;
}

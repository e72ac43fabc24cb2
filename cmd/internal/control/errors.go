package control

import "fmt"

// Both the command and the daemon can detect these errors.

// ConcurrentCommitError is the error of a restore or an import that failed because another
// commit reached the remote first. It is not a graft.ErrConflict, since the volume
// has no conflict to resolve afterwards.
func ConcurrentCommitError(label string) error {
	return fmt.Errorf("%s got another commit meanwhile, so nothing was changed: stop its writers, and try again", label)
}

// MountNamespaceError is the error of a mount that the command could not see, because the
// daemon runs in another mount namespace.
func MountNamespaceError(path string, daemonPID int) error {
	return fmt.Errorf("a mount at %s would not be seen here: the daemon (pid %d) runs in another mount namespace, "+
		"such as a container's or that of a unit with PrivateTmp=; run `graft daemon stop` and mount again, or choose another --data-dir", path, daemonPID)
}

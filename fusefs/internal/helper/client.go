//go:build linux

package helper

import (
	"errors"
	"net/rpc"
	"sync"
	"sync/atomic"
	"time"

	"graft/fusefs/internal/sqlite"
)

// A Client makes one mount's calls to the helper. Its zero value is ready to use.
//
// Most calls make the helper send requests to that mount. So the caller must not
// hold a lock that the mount needs to answer a request.
type Client struct {
	calls atomic.Int32 // how many are under way

	// exclusiveMu guards no field. It is held while the helper has a file open for
	// an optional job, which would make an unmount fail as busy, and by an unmount
	// that waits for such a job. Code that holds another lock may only try for it.
	exclusiveMu sync.Mutex
}

// IsHelper reports whether a request from the thread comes from the helper. It
// costs no system call unless a call of this client is under way.
func (c *Client) IsHelper(thread uint32) bool { return c.calls.Load() > 0 && isHelperThread(thread) }

// withConnection counts as one call for as long as use runs.
func (c *Client) withConnection(use func(*rpc.Client) error) error {
	conn, err := connect()
	if err != nil {
		return err
	}
	c.calls.Add(1)
	defer c.calls.Add(-1)
	return use(conn)
}

func call[Reply, Request any](c *Client, method string, request Request) (Reply, error) {
	var reply Reply
	err := c.withConnection(func(conn *rpc.Client) error { return conn.Call(serviceName+"."+method, request, &reply) })
	return reply, err
}

// Stat stats the path, and reports whether it exists.
func (c *Client) Stat(path string) (exists bool, err error) { return call[bool](c, "Stat", path) }

// Sync fsyncs the file, which makes the kernel write back its dirty mapped pages.
func (c *Client) Sync(path string) error {
	_, err := call[bool](c, "Sync", path)
	return err
}

// Touch sets the file's modification time, which inotify reports as a write.
func (c *Client) Touch(path string) error {
	_, err := call[bool](c, "Touch", path)
	return err
}

// LockLevel returns the strongest lock that anyone holds on a SQLite database's
// shared range.
func (c *Client) LockLevel(path string) (sqlite.LockLevel, error) {
	return call[sqlite.LockLevel](c, "LockLevel", path)
}

// HasWriter reports whether SQLite's locks show a writer on the database.
func (c *Client) HasWriter(path string) (bool, error) { return call[bool](c, "HasWriter", path) }

// WaitUntilIdle reports whether the database had a moment without transactions
// before the timeout. It takes no lock, and so delays no program.
func (c *Client) WaitUntilIdle(path string, timeout time.Duration) (bool, error) {
	return call[bool](c, "WaitUntilIdle", LockRequest{Path: path, Timeout: timeout})
}

// WithLocks tries to take all of SQLite's locks on the database, and calls use
// with the outcome. Unless the outcome is Busy, the locks are held until use
// returns. A nil error from use means that it has changed the database.
func (c *Client) WithLocks(path string, timeout time.Duration, use func(LockResult) error) error {
	return c.withConnection(func(conn *rpc.Client) error {
		var result LockResult
		if err := conn.Call(serviceName+".Lock", LockRequest{Path: path, Timeout: timeout}, &result); err != nil {
			return err
		}
		err := use(result)
		if result.Busy {
			return err
		}
		return errors.Join(err, conn.Call(serviceName+".Unlock", UnlockRequest{ID: result.ID, Changed: err == nil}, new(bool)))
	})
}

// WarmInBackground starts to read the file into the kernel's cache. It does
// nothing while an earlier read, or a call of Exclusive, is under way.
func (c *Client) WarmInBackground(path string) {
	if !c.exclusiveMu.TryLock() {
		return
	}
	go func() {
		defer c.exclusiveMu.Unlock()
		_, _ = call[bool](c, "Warm", path) // a failure only costs time later
	}()
}

// Exclusive runs f while no background read and no other call of Exclusive is
// under way. The caller must hold no other lock.
func (c *Client) Exclusive(f func()) {
	c.exclusiveMu.Lock()
	defer c.exclusiveMu.Unlock()
	f()
}

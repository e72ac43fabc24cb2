//go:build linux

package fusedev

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"syscall"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// Options set up a mount.
type Options struct {
	// Source and Subtype are shown in the mount table.
	Source, Subtype    string
	AllowOther, NoExec bool
	Logger             *slog.Logger
	// Panicked is called when the file system panics.
	Panicked func(cause any)
	// BeforeBlockingNotify, if set, is called before each notification that can block so that not
	// even SIGKILL ends it. See AbortIfKilled.
	BeforeBlockingNotify func()
	// Released, if set, is called for each RELEASE request before any later request is
	// read.
	Released func(fh uint64)
}

// A Conn is a mounted file system.
type Conn struct {
	// device gives access to the descriptor of file, which Serve closes. Making system
	// calls through device keeps the descriptor's number from being reused during a call.
	device   syscall.RawConn
	file     *deviceFile
	protocol *fuse.ProtocolServer
	log      *slog.Logger

	beforeWait  func()
	released    func(fh uint64)
	passthrough bool
	readers     readerPool
	// spin is used only by the goroutine that is currently the reader.
	spin        spinState
	retrievals  retrievals
	killWatcher killWatcher
}

// Mount mounts fs, and answers the kernel's INIT request. All other requests wait until
// Serve is called.
func Mount(fs fuse.RawFileSystem, path string, opts Options) (*Conn, error) {
	file, err := mountWithAbortFile(path, opts)
	if err != nil {
		return nil, err
	}
	c := &Conn{file: file, log: opts.Logger, beforeWait: opts.BeforeBlockingNotify, released: opts.Released, protocol: fuse.NewProtocolServer(fs, &fuse.MountOptions{
		MaxWrite: maxTransfer, MaxBackground: 128,
		DisableXAttrs: true, DisableReadDirPlus: true, ExplicitDataCacheControl: true,
		ExtraCapabilities: fuse.CAP_NO_OPENDIR_SUPPORT,
		Logger:            slog.NewLogLogger(opts.Logger.Handler(), slog.LevelDebug),
		PanicHandler: func(cause any) fuse.Status {
			opts.Panicked(cause)
			return fuse.EIO
		},
	})}
	c.readers.read = c.readRequests
	c.device, err = file.SyscallConn()
	if err == nil {
		err = c.handleInit()
	}
	if err != nil {
		return nil, errors.Join(err, file.Close(), Unmount(path, true))
	}
	return c, nil
}

func (c *Conn) handleInit() error {
	// The descriptor becomes non-blocking only now. If it had been so when the os.File was
	// made, Go's poller would watch it, and every request would wake the poller.
	if err := c.control(func(fd int) error { return unix.SetNonblock(fd, true) }); err != nil {
		return err
	}
	r, err := c.nextRequest(new(spinState), false)
	if err != nil {
		return fmt.Errorf("waiting for the kernel's greeting: %w", err)
	}
	defer r.free()
	if r.header().Opcode != opInit {
		return fmt.Errorf("the kernel began with request %d", r.header().Opcode)
	}
	c.passthrough = view[fuse.InitIn](r.in).Flags64()&fuse.CAP_PASSTHROUGH != 0
	reply := c.answer(r)
	if status := view[fuse.OutHeader](reply).Status; status != 0 {
		return fmt.Errorf("the kernel's FUSE is too old: %w", syscall.Errno(-status))
	}
	return c.send(reply)
}

// control runs a system call on the device's descriptor, and repeats it after EINTR.
func (c *Conn) control(call func(fd int) error) (err error) {
	closed := c.device.Control(func(fd uintptr) {
		for err = unix.EINTR; errors.Is(err, unix.EINTR); {
			err = call(int(fd))
		}
	})
	return cmp.Or(closed, err)
}

func (c *Conn) send(message []byte) error {
	return c.control(func(fd int) error {
		_, err := unix.Write(fd, message)
		return err
	})
}

// answer runs a request and returns the reply. The result is empty for a request that
// needs no reply.
func (c *Conn) answer(r request) []byte {
	if r.header().Opcode == opNotifyReply {
		c.retrievals.deliver(r.header().Unique, r.in[unsafe.Sizeof(fuse.NotifyRetrieveIn{}):])
		return nil
	}
	n, status := c.protocol.HandleRequest([][]byte{r.in}, [][]byte{r.out})
	if !status.Ok() {
		n = outHeaderSize
		*view[fuse.OutHeader](r.out) = fuse.OutHeader{Length: uint32(n), Status: -int32(status), Unique: r.header().Unique}
	}
	return r.out[:n]
}

// The ioctl(2) requests for FUSE passthrough.
const (
	backingOpen  = 0x4010e501
	backingClose = 0x4004e502
)

// A BackingID identifies a file that the kernel reads and writes directly, without sending
// requests. This is FUSE passthrough.
type BackingID int32

// OpenBacking registers a file for passthrough.
func (c *Conn) OpenBacking(f *os.File) (id BackingID, err error) {
	if !c.passthrough {
		return 0, errors.ErrUnsupported
	}
	backing := fuse.BackingMap{Fd: int32(f.Fd())}
	err = c.control(func(fd int) error {
		result, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), backingOpen, uintptr(unsafe.Pointer(&backing)))
		if errno != 0 {
			return errno
		}
		id = BackingID(result)
		return nil
	})
	return id, err
}

// CloseBacking unregisters the file. Handles that are already open keep using it.
func (c *Conn) CloseBacking(id BackingID) {
	_ = c.control(func(fd int) error { return unix.IoctlSetPointerInt(fd, backingClose, int(id)) }) // fails only when the connection is gone
}

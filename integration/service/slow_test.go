package service

import (
	"errors"
	"io"
	"net"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/time/rate"

	h "graft/integration/harness"
	"graft/internal/objstore/s3test"
)

// An uplink is a TCP proxy that limits the bytes per second towards a remote, over all
// its connections together. Its receive buffer is small, so it acknowledges little
// more than it has forwarded.
type uplink struct {
	limiter   *rate.Limiter
	forwarded atomic.Int64
}

// behindUplink returns the remote by way of a new uplink.
func behindUplink(t *testing.T, remote *h.Remote, bytesPerSecond rate.Limit) (*h.Remote, *uplink) {
	var addr string
	if remote.S3 != nil {
		addr = strings.TrimPrefix(remote.S3.Endpoint(), "http://")
	} else {
		addr = remote.Server.Addr
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	h.Must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	throttle := &uplink{limiter: rate.NewLimiter(bytesPerSecond, 8*h.KiB)}
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go throttle.forward(t, client.(*net.TCPConn), addr)
		}
	}()
	slow := *remote
	slow.URL = strings.Replace(remote.URL, addr, listener.Addr().String(), 1)
	return &slow, throttle
}

func (l *uplink) forward(t *testing.T, client *net.TCPConn, addr string) {
	defer client.Close()
	upstream, err := net.Dial("tcp", addr)
	if err != nil || client.SetReadBuffer(32*h.KiB) != nil {
		return
	}
	defer upstream.Close()
	go func() {
		defer client.Close()
		_, _ = io.Copy(client, upstream)
	}()
	for buffer := make([]byte, l.limiter.Burst()); err == nil; {
		var n int
		if n, err = client.Read(buffer); err == nil {
			err = l.limiter.WaitN(t.Context(), n)
		}
		if err == nil {
			l.forwarded.Add(int64(n))
			_, err = upstream.Write(buffer[:n])
		}
	}
}

// At 512 kbit/s, even the short run takes longer than the timeout for a peer that does not answer.
func TestASlowUplinkCarriesEachByteOnce(t *testing.T) {
	t.Parallel()
	content := h.Random(1, h.Scale(900*h.KiB, 9*h.MiB))
	source := filepath.Join(h.TempDir(t), "source")
	h.WriteFile(t, source, content)

	// The uploads run side by side, as they mostly wait.
	type upload struct {
		remote   *h.Remote
		volume   string
		throttle *uplink
		process  *h.Process
	}
	var uploads []upload
	for _, remote := range []*h.Remote{h.S3Remote(t), h.ServerRemote(t)} {
		slow, throttle := behindUplink(t, remote, 64*h.KiB)
		m := h.NewMount(t, slow)
		h.WriteAt(t, m.File, 0, content)
		uploads = append(uploads, upload{remote, m.Volume, throttle, h.Start(t, m.Client.Command("push", m.Volume))})

		slow, throttle = behindUplink(t, remote, 64*h.KiB)
		uploads = append(uploads, upload{remote, "imported", throttle, h.Start(t, h.NewClient(t, slow).Command("import", "--create", "imported", source))})
	}
	for _, u := range uploads {
		u.process.Close()
		if forwarded := u.throttle.forwarded.Load(); forwarded > int64(len(content))*5/4 {
			t.Errorf("%d bytes went to %s for the %d of %s", forwarded, u.remote.URL, len(content), u.volume)
		}
		h.WantFile(t, u.remote.Mount(t, u.volume), content)
	}
}

// failAfterFirstUpload lets the first upload of pages through, and injects the fault
// into all later ones.
func failAfterFirstUpload(fault s3test.Fault) func(s3test.Request) s3test.Fault {
	uploads := 0
	return func(req s3test.Request) s3test.Fault {
		if req.Op == "PUT" && strings.Contains(req.Key, "/segments/") || strings.HasSuffix(req.Key, "/WritePages") {
			uploads++
			if uploads > 1 {
				return fault
			}
		}
		return s3test.None
	}
}

// Each push uploads only one segment, so a push can succeed only by reusing the
// uploads of the earlier ones.
func TestPushesThatTimeOutAddUp(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(h.T) (*h.Remote, *s3test.Proxy){
		"s3": h.ProxiedS3Remote,
		"server": func(t h.T) (*h.Remote, *s3test.Proxy) {
			proxy, err := s3test.NewProxy(h.ServerRemote(t).URL)
			h.Must(t, err)
			t.Cleanup(proxy.Close)
			return &h.Remote{URL: proxy.Endpoint()}, proxy
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			remote, proxy := start(t)
			m := h.NewMount(t, remote, "--sync", "off")
			content := h.Random(1, 9*h.MiB)
			h.WriteAt(t, m.File, 0, content)
			var timeout time.Duration
			push := func() error {
				timeout += 500 * time.Millisecond
				proxy.SetRule(failAfterFirstUpload(s3test.Stall))
				if result := m.Client.Run("push", m.Volume, "--timeout", timeout.String()); result.Code != 0 {
					return errors.New(result.String())
				}
				return nil
			}
			for range 2 {
				if push() == nil {
					t.Fatal("three segments were pushed in two")
				}
			}
			// This changes the first and the last segment, of which at least one is already uploaded.
			for _, offset := range []int{0, 8*h.MiB + 512*h.KiB} {
				h.WriteAt(t, m.File, int64(offset), []byte("again"))
				copy(content[offset:], "again")
			}
			h.Eventually(t, push)
			m.WantEverywhere(content)
			m.Do("verify")
		})
	}
}

func TestAnImportGoesOnAfterASegmentFails(t *testing.T) {
	t.Parallel()
	remote, proxy := h.ProxiedS3Remote(t)
	source := filepath.Join(h.TempDir(t), "source")
	content := h.Random(1, 8*h.MiB)
	h.WriteFile(t, source, content)
	var failingKey string
	laterUploadFault := failAfterFirstUpload(s3test.InternalError)
	proxy.SetRule(func(req s3test.Request) s3test.Fault {
		if failingKey == "" && laterUploadFault(req) != s3test.None {
			failingKey = req.Key
		}
		if req.Key == failingKey {
			return s3test.InternalError
		}
		return s3test.None
	})
	h.NewClient(t, remote).OK("import", "--create", "v", source)
	h.Equal(t, "a segment failed", proxy.Counts().Faults > 0, true)
	h.WantFile(t, remote.Mount(t, "v"), content)
}

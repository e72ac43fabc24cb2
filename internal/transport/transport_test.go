package transport

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"graft"
)

// exchange posts body to a peer over a pipe, sleeps for pause, and then reads the
// response.
func exchange(t *testing.T, body io.Reader, pause time.Duration, peer func(net.Conn)) (string, error) {
	t.Helper()
	rt, err := New("", StallTimeout)
	if err != nil {
		t.Fatal(err)
	}
	clientEnd, peerEnd := net.Pipe()
	defer peerEnd.Close()
	rt.base.Proxy = nil
	rt.base.DialContext = func(context.Context, string, string) (net.Conn, error) { return clientEnd, nil }
	go peer(peerEnd)
	resp, err := (&http.Client{Transport: rt}).Post("http://127.0.0.1/", "text/plain", body)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	time.Sleep(pause)
	answer, err := io.ReadAll(resp.Body)
	return string(answer), err
}

// slowPeer announces a body of four bytes and sends the given ones, each just before
// the stall timeout.
func slowPeer(sent string) func(net.Conn) {
	return func(conn net.Conn) {
		_, _ = conn.Read(make([]byte, 4096))
		_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\n")
		for _, b := range []byte(sent) {
			time.Sleep(StallTimeout - time.Second)
			_, _ = conn.Write([]byte{b})
		}
	}
}

func TestOnlySilenceTimesARequestOut(t *testing.T) {
	for name, c := range map[string]struct {
		body  string
		pause time.Duration
		peer  func(net.Conn)
		err   error
	}{
		"slow peer":       {peer: slowPeer("done")},
		"slow caller":     {peer: slowPeer("done"), pause: time.Hour},
		"stalled body":    {peer: slowPeer("do"), err: ErrStalled},
		"no answer":       {peer: func(conn net.Conn) { _, _ = io.Copy(io.Discard, conn) }, err: ErrStalled},
		"upload is stuck": {peer: func(net.Conn) {}, body: strings.Repeat("x", 1<<20), err: ErrStalled},
		"slow upload": {body: strings.Repeat("x", 1<<20), peer: func(conn net.Conn) {
			for range 16 {
				time.Sleep(StallTimeout / 2)
				_, _ = io.CopyN(io.Discard, conn, 64<<10)
			}
			slowPeer("done")(conn)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				answer, err := exchange(t, strings.NewReader(c.body), c.pause, c.peer)
				if !errors.Is(err, c.err) || err == nil && answer != "done" {
					t.Errorf("got %q, %v; want error %v", answer, err, c.err)
				}
			})
		})
	}
}

func TestRetry(t *testing.T) {
	for _, c := range []struct {
		err         error
		least, most int
	}{
		{nil, 1, 1},
		{graft.ErrDenied, 1, 1},
		{graft.ErrUnavailable, maxFailures, maxFailures},
		{fmt.Errorf("%w: %w", graft.ErrUnavailable, ErrStalled), maxStalls, maxStalls},
		{fmt.Errorf("%w: %w", graft.ErrUnavailable, ErrBusy), 40, 130},
	} {
		synctest.Test(t, func(t *testing.T) {
			tries := 0
			err := Retry(t.Context(), func() error { tries++; return c.err })
			if !errors.Is(err, c.err) || tries < c.least || tries > c.most {
				t.Errorf("%v: %d tries, then %v", c.err, tries, err)
			}
		})
	}
}

func TestPrintable(t *testing.T) {
	if got := Printable(" é\x1b[2J\r\n\u009b\u202eb\n"); got != "é?[2J  ??b" {
		t.Errorf("%q", got)
	}
}

package transport

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// clientOverPipes returns a client whose first connection leads to the first peer, its
// second to the second peer, and so on.
func clientOverPipes(t *testing.T, peers ...func(net.Conn)) *http.Client {
	rt, err := New("", StallTimeout)
	if err != nil {
		t.Fatal(err)
	}
	rt.base.Proxy = nil
	var dialed atomic.Int32
	rt.base.DialContext = func(context.Context, string, string) (net.Conn, error) {
		clientEnd, peerEnd := net.Pipe()
		t.Cleanup(func() { _ = peerEnd.Close() })
		go peers[dialed.Add(1)-1](peerEnd)
		return &trackedConn{Conn: clientEnd, dialed: time.Now()}, nil
	}
	return &http.Client{Transport: rt}
}

// oneChunk returns a peer that sends size bytes each second, all within one HTTP chunk.
func oneChunk(pieces, size int) func(net.Conn) {
	return func(c net.Conn) {
		_, _ = c.Read(make([]byte, 4096))
		_, _ = fmt.Fprintf(c, "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n%x\r\n", pieces*size)
		for range pieces {
			time.Sleep(time.Second)
			_, _ = c.Write(make([]byte, size))
		}
		_, _ = io.WriteString(c, "\r\n0\r\n\r\n")
	}
}

func get(client *http.Client) error {
	resp, err := client.Get("http://127.0.0.1/")
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	_, err = io.Copy(io.Discard, resp.Body)
	return err
}

func TestAChunkMayTakeLongerThanTheStallTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		if err := get(clientOverPipes(t, oneChunk(60, 100))); err != nil {
			t.Error(err)
		}
	})
}

func TestTheStallTimeoutIsExtendedWhileTheNetworkIsCongested(t *testing.T) {
	for name, c := range map[string]struct {
		concurrent func(net.Conn)
		want       time.Duration
	}{
		"beside heartbeats":           {oneChunk(300, 5), StallTimeout},
		"beside a slow download":      {oneChunk(30, 32<<10), 30*time.Second + StallTimeout},
		"beside a very long download": {oneChunk(300, 32<<10), maxTimeoutsWhenCongested * StallTimeout},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				client := clientOverPipes(t, c.concurrent, func(c net.Conn) { _, _ = io.Copy(io.Discard, c) })
				other := make(chan error)
				go func() { other <- get(client) }()
				synctest.Wait()
				start := time.Now()
				err := get(client)
				if took := time.Since(start); !errors.Is(err, ErrStalled) || took < c.want || took > c.want+StallTimeout/2 {
					t.Errorf("got %v after %v, want a stall after %v", err, took, c.want)
				}
				if err := <-other; err != nil {
					t.Error(err)
				}
			})
		})
	}
}

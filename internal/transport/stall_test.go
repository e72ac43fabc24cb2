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

// piped returns a client whose connections lead to the peers, in turn.
func piped(t *testing.T, peers ...func(net.Conn)) *http.Client {
	rt, err := New("", Patience)
	if err != nil {
		t.Fatal(err)
	}
	rt.base.Proxy = nil
	var dialed atomic.Int32
	rt.base.DialContext = func(context.Context, string, string) (net.Conn, error) {
		near, far := net.Pipe()
		t.Cleanup(func() { _ = far.Close() })
		go peers[dialed.Add(1)-1](far)
		return &conn{Conn: near, dialed: time.Now()}, nil
	}
	return &http.Client{Transport: rt}
}

// oneChunk answers with a piece of that size each second, all in one chunk.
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

func TestAChunkMayTakeLongerThanThePatience(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		if err := get(piped(t, oneChunk(60, 100))); err != nil {
			t.Error(err)
		}
	})
}

func TestSilenceIsBorneWhileTheLinkIsCongested(t *testing.T) {
	for name, c := range map[string]struct {
		beside func(net.Conn)
		want   time.Duration
	}{
		"beside heartbeats":        {oneChunk(300, 5), Patience},
		"beside a slow download":   {oneChunk(30, 32<<10), 30*time.Second + Patience},
		"beside one that lasts on": {oneChunk(300, 32<<10), congestedPatiences * Patience},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				client := piped(t, c.beside, func(c net.Conn) { _, _ = io.Copy(io.Discard, c) })
				other := make(chan error)
				go func() { other <- get(client) }()
				synctest.Wait()
				start := time.Now()
				err := get(client)
				if took := time.Since(start); !errors.Is(err, ErrStalled) || took < c.want || took > c.want+Patience/2 {
					t.Errorf("got %v after %v, want a stall after %v", err, took, c.want)
				}
				if err := <-other; err != nil {
					t.Error(err)
				}
			})
		})
	}
}

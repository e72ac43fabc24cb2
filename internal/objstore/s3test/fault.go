package s3test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"

	"github.com/minio/minio-go/v7/pkg/signer"
)

// A Fault is what a Proxy does to one request.
type Fault int

const (
	// None passes the request on.
	None Fault = iota
	// Drop closes the connection, and the store sees nothing.
	Drop
	// LoseReply closes the connection after the store has acted.
	LoseReply
	// Stall never answers, and the store sees nothing.
	Stall
	// StallBody sends half of the answer's body, and then nothing.
	StallBody
	// CutBody sends half of the answer's body, and closes the connection.
	CutBody
	// Conflict answers 409.
	Conflict
	// InternalError answers 500.
	InternalError
	// SlowDown answers 503.
	SlowDown
	// ExpiredKeys answers 400 ExpiredToken.
	ExpiredKeys
	// RefuseCondition answers 501, as B2 does to a create-only PUT.
	RefuseCondition
	// IgnoreCondition makes a create-only PUT a plain one, as GCS does.
	IgnoreCondition
	// BareNotFound answers 404 with no S3 error, as a proxy with no route does.
	BareNotFound
	// WebPage answers 200 with HTML, as a proxy's maintenance page does.
	WebPage
	// RetryAfter answers 503, and asks to wait a second.
	RetryAfter
	// ReverseListing reverses the order of the objects in a page of a listing.
	ReverseListing
)

// faultResponses are the faults in which the proxy responds in place of the store.
var faultResponses = map[Fault]struct {
	status int
	code   string
}{
	Conflict:        {http.StatusConflict, "ConditionalRequestConflict"},
	InternalError:   {http.StatusInternalServerError, "InternalError"},
	SlowDown:        {http.StatusServiceUnavailable, "SlowDown"},
	ExpiredKeys:     {http.StatusBadRequest, "ExpiredToken"},
	RefuseCondition: {http.StatusNotImplemented, "NotImplemented"},
	BareNotFound:    {status: http.StatusNotFound},
	WebPage:         {status: http.StatusOK},
	RetryAfter:      {status: http.StatusServiceUnavailable},
}

// Times returns a rule that injects fault into the first n requests that have the given
// op and whose key contains part. A negative n means all such requests, and an empty op
// means any op.
func Times(n int, op, part string, fault Fault) func(Request) Fault {
	return func(req Request) Fault {
		if n == 0 || op != "" && req.Op != op || !strings.Contains(req.Key, part) {
			return None
		}
		n--
		return fault
	}
}

// interceptRequest injects the faults that keep a request from reaching the store. It
// reports whether fault is one of those.
func (p *Proxy) interceptRequest(w http.ResponseWriter, r *http.Request, fault Fault) (intercepted bool) {
	answer, responds := faultResponses[fault]
	if !responds && fault != Drop && fault != Stall {
		return false
	}
	_, _ = io.Copy(io.Discard, r.Body)
	if fault == Stall {
		p.hang(r)
	}
	if !responds {
		panic(http.ErrAbortHandler)
	}
	if fault == RetryAfter {
		w.Header().Set("Retry-After", "1")
	}
	w.WriteHeader(answer.status)
	if answer.code == "" {
		_, _ = io.WriteString(w, "<html><body>injected</body></html>")
	} else {
		_, _ = fmt.Fprintf(w, "<Error><Code>%s</Code><Message>injected</Message></Error>", answer.code)
	}
	return true
}

var listedObject = regexp.MustCompile(`(?s)<Contents>.*?</Contents>`)

func reverseListing(listing io.Reader) io.Reader {
	page, _ := io.ReadAll(listing) // the client notices a short page by its Content-Length
	objects := listedObject.FindAll(page, -1)
	return bytes.NewReader(listedObject.ReplaceAllFunc(page, func([]byte) []byte {
		last := objects[len(objects)-1]
		objects = objects[:len(objects)-1]
		return last
	}))
}

func (p *Proxy) hang(r *http.Request) {
	select {
	case <-r.Context().Done():
	case <-p.closing:
	}
}

// dropCondition removes If-None-Match. It must sign the request again, because the
// signature covered that header.
func dropCondition(r *http.Request) {
	r.Header.Del("If-None-Match")
	r.Header.Del("Authorization")
	keys := new(Server).Credentials()
	*r = *signer.SignV4(*r, keys.AccessKey, keys.SecretKey, "", keys.Region)
}

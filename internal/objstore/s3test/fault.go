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
	// ReverseListing turns the objects in a page of a listing around.
	ReverseListing
)

var answers = map[Fault]struct {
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

// Times returns a rule that spoils the first n requests of an op whose key
// contains part. With n below zero it spoils them all, and an empty op is any.
func Times(n int, op, part string, fault Fault) func(Request) Fault {
	return func(req Request) Fault {
		if n == 0 || op != "" && req.Op != op || !strings.Contains(req.Key, part) {
			return None
		}
		n--
		return fault
	}
}

// spoilRequest deals with the faults that keep a request from the store.
func (p *Proxy) spoilRequest(w http.ResponseWriter, r *http.Request, fault Fault) (spoilt bool) {
	answer, answered := answers[fault]
	if !answered && fault != Drop && fault != Stall {
		return false
	}
	_, _ = io.Copy(io.Discard, r.Body)
	if fault == Stall {
		p.hang(r)
	}
	if !answered {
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

func reversed(listing io.Reader) io.Reader {
	page, _ := io.ReadAll(listing) // a short page fails by its Content-Length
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

// dropCondition signs the request again, as its signature covered the header.
func dropCondition(r *http.Request) {
	r.Header.Del("If-None-Match")
	r.Header.Del("Authorization")
	keys := new(Server).Credentials()
	*r = *signer.SignV4(*r, keys.AccessKey, keys.SecretKey, "", keys.Region)
}

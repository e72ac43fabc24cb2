package objstore

import (
	"bytes"
	"cmp"
	"context"
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"

	"graft"
	"graft/internal/transport"
	"graft/remote"
)

// An s3Store keeps objects in an S3 bucket. It uses minio's Core API, in which each
// call is exactly one request. minio's higher-level Client would delay a GET until the
// first read, and would drop the If-None-Match condition of a PUT that it splits into
// parts.
type s3Store struct {
	location  Location
	keys      *credentials.Credentials
	core      *minio.Core
	transport *transport.Transport
	keyless   bool // no keys were given, so requests are anonymous
}

func openS3(loc Location, creds remote.Credentials, stallTimeout time.Duration) (Store, error) {
	rt, err := transport.New(creds.RootCAs, stallTimeout)
	if err != nil {
		return nil, err
	}
	keys := credentials.NewStaticV4(creds.AccessKey, creds.SecretKey, creds.SessionToken)
	if loc.IAM {
		keys = credentials.NewIAM("")
	}
	loc.Endpoint = cmp.Or(loc.Endpoint, &url.URL{Scheme: "https", Host: "s3.amazonaws.com"})
	// Given no region, minio would spend a round trip on asking for it.
	loc.Region = cmp.Or(loc.Region, s3utils.GetRegionFromURL(*loc.Endpoint), creds.Region, "us-east-1")
	s := &s3Store{location: loc, keys: keys, transport: rt, keyless: !loc.IAM && creds.AccessKey == ""}
	s.core, err = s.newCore(rt)
	if err != nil {
		return nil, err
	}
	return s, nil
}

func (s *s3Store) newCore(rt http.RoundTripper) (*minio.Core, error) {
	core, err := minio.NewCore(s.location.Endpoint.Host, &minio.Options{
		Creds:      s.keys,
		Secure:     s.location.Endpoint.Scheme == "https",
		Transport:  responseCheck{rt},
		Region:     s.location.Region,
		MaxRetries: 1,
	})
	if err != nil {
		return nil, fmt.Errorf("%w: S3 endpoint: %w", graft.ErrInvalid, err)
	}
	return core, nil
}

func (s *s3Store) Close() error {
	s.transport.CloseIdleConnections()
	return nil
}

// call checks key, and runs request with retries. It passes request the object's full
// name in the bucket.
func (s *s3Store) call(ctx context.Context, key string, request func(name string) error) error {
	if err := checkKey(key); err != nil {
		return err
	}
	return transport.Retry(ctx, func() error { return s.classify(ctx, key, request(s.location.Prefix+key)) })
}

func (s *s3Store) Get(ctx context.Context, key string) (data []byte, err error) {
	err = s.call(ctx, key, func(name string) error {
		body, info, _, err := s.core.GetObject(ctx, s.location.Bucket, name, minio.GetObjectOptions{})
		if err != nil {
			return err
		}
		defer body.Close()
		// The stated length could be wrong, so only this much is allocated up front.
		const maxPreallocation = 32 << 20
		buffer := bytes.NewBuffer(make([]byte, 0, min(info.Size, maxPreallocation)+bytes.MinRead))
		if _, err = buffer.ReadFrom(body); err == nil {
			data = buffer.Bytes()
		}
		return err
	})
	return data, err
}

func (s *s3Store) GetRange(ctx context.Context, key string, offset, size int64, buffers iter.Seq[[]byte]) error {
	if size == 0 {
		_, err := s.Stat(ctx, key)
		return err
	}
	_, err := s.getRange(ctx, key, offset, offset+size, buffers)
	return err
}

// getRange fills the buffers from one response. If the response breaks off, it requests
// the rest, from the start of the buffer that it was filling.
func (s *s3Store) getRange(ctx context.Context, key string, offset, end int64, buffers iter.Seq[[]byte]) (object Object, err error) {
	var body io.ReadCloser
	closeBody := func() {
		if body != nil {
			_ = body.Close() // no more of it is needed
			body = nil
		}
	}
	defer closeBody()
	for p := range buffers {
		err := s.call(ctx, key, func(name string) (err error) {
			if body == nil {
				body, object, err = s.openRange(ctx, key, name, offset, end)
			}
			if err == nil {
				_, err = io.ReadFull(body, p)
			}
			if err != nil {
				closeBody()
			}
			return err
		})
		if err != nil {
			return Object{}, err
		}
		offset += int64(len(p))
	}
	return object, nil
}

// openRange starts a ranged GET, and checks that the server honoured the range. It may
// return a body along with an error; the caller must close that body.
func (s *s3Store) openRange(ctx context.Context, key, name string, offset, end int64) (io.ReadCloser, Object, error) {
	var opts minio.GetObjectOptions
	if err := opts.SetRange(offset, end-1); err != nil {
		return nil, Object{}, classifiedError{fmt.Errorf("%w: %s: %w", graft.ErrInvalid, key, err)}
	}
	body, info, header, err := s.core.GetObject(ctx, s.location.Bucket, name, opts)
	span, size, _ := strings.Cut(header.Get("Content-Range"), "/")
	switch {
	case isPastEnd(err), err == nil && info.Size >= 0 && info.Size < end-offset:
		err = classifiedError{errTruncated(key, end)}
	case err != nil, span == "" && offset == 0:
	case span == fmt.Sprintf("bytes %d-%d", offset, end-1):
		info.Size, _ = strconv.ParseInt(size, 10, 64)
	default:
		err = classifiedError{fmt.Errorf("%w: %s ignores the range of a GET", graft.ErrUnsupported, s.location.Endpoint.Host)}
	}
	return body, Object{Key: key, Size: info.Size, Modified: info.LastModified}, err
}

// Stat uses a GET of the first byte, or of the whole object if that is empty. It avoids
// HEAD, whose response has no body. Without a body, a missing key cannot be told from a
// missing bucket or a proxy's 404, and a refusal gives no reason.
func (s *s3Store) Stat(ctx context.Context, key string) (Object, error) {
	object, err := s.getRange(ctx, key, 0, 1, slices.Values([][]byte{{0}}))
	if !errors.Is(err, graft.ErrDamaged) {
		return object, err
	}
	err = s.call(ctx, key, func(name string) error {
		body, info, _, err := s.core.GetObject(ctx, s.location.Bucket, name, minio.GetObjectOptions{})
		if err != nil {
			return err
		}
		object = Object{Key: key, Size: info.Size, Modified: info.LastModified}
		return body.Close()
	})
	return object, err
}

func (s *s3Store) Create(ctx context.Context, key string, data []byte) error {
	return s.put(ctx, key, data, true)
}

func (s *s3Store) Put(ctx context.Context, key string, data []byte) error {
	return s.put(ctx, key, data, false)
}

func (s *s3Store) put(ctx context.Context, key string, data []byte, createOnly bool) error {
	md5Base64, sha256Hex := s.checksums(data)
	// This option only keeps minio from hashing the body again, in signed chunks.
	opts := minio.PutObjectOptions{DisableContentSha256: true}
	if createOnly {
		opts.SetMatchETagExcept("*")
	}
	return s.call(ctx, key, func(name string) error {
		body := &revocableReader{data: data}
		defer body.revoke()
		_, err := s.core.PutObject(ctx, s.location.Bucket, name, body, int64(len(data)), md5Base64, sha256Hex, opts)
		if createOnly && refusesCondition(err) {
			return classifiedError{fmt.Errorf("%w: %s refuses the create-only PUT (If-None-Match), so it cannot order commits",
				graft.ErrUnsupported, s.location.Endpoint.Host)}
		}
		return err
	})
}

// checksums returns the checksum to send with an upload, so that the store refuses a
// body that was cut short or altered. Some stores would otherwise keep the part that
// they received before a connection broke. SHA-256 is the faster one on current
// processors, but it is part of the signature, which an anonymous request lacks.
func (s *s3Store) checksums(data []byte) (md5Base64, sha256Hex string) {
	if s.keyless {
		sum := md5.Sum(data)
		return base64.StdEncoding.EncodeToString(sum[:]), ""
	}
	sum := sha256.Sum256(data)
	return "", hex.EncodeToString(sum[:])
}

func (s *s3Store) Delete(ctx context.Context, key string) error {
	err := s.call(ctx, key, func(name string) error {
		return s.core.RemoveObject(ctx, s.location.Bucket, name, minio.RemoveObjectOptions{})
	})
	if errors.Is(err, ErrNoObject) {
		return nil
	}
	return err
}

// Command bolt fills a bbolt database, or only reads one. Both print a digest
// of the data.
//
//	bolt fill|digest FILE
package main

import (
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"log"
	"os"

	"go.etcd.io/bbolt"
)

var bucketName = []byte("bucket")

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: bolt fill|digest FILE")
	}
	writes := os.Args[1] == "fill"
	db, err := bbolt.Open(os.Args[2], 0o644, &bbolt.Options{ReadOnly: !writes})
	if err != nil {
		log.Fatal(err)
	}
	for round := 0; writes && round < 30 && err == nil; round++ {
		err = db.Update(func(tx *bbolt.Tx) error { return fill(tx, round) })
	}
	if err := errors.Join(err, db.View(printDigest), db.Close()); err != nil {
		log.Fatal(err)
	}
}

func fill(tx *bbolt.Tx, round int) error {
	bucket, err := tx.CreateBucketIfNotExists(bucketName)
	for i := 0; i < 100 && err == nil; i++ {
		value := make([]byte, 1+i*round)
		_, _ = rand.Read(value)
		err = errors.Join(bucket.Put(fmt.Append(nil, i, round), value), bucket.Delete(fmt.Append(nil, 2*i, round-3)))
	}
	return err
}

func printDigest(tx *bbolt.Tx) error {
	digest := sha256.New()
	err := tx.Bucket(bucketName).ForEach(func(key, value []byte) error {
		_, err := fmt.Fprintf(digest, "%s=%s", key, value)
		return err
	})
	fmt.Printf("%x\n", digest.Sum(nil))
	return err
}

package admin

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
)

// Series is a call whose answer comes in parts, one JSON object to a line.
type Series[In, Part any] Route[In, line[Part]]

// line has one of its fields set. The last line has Done or Error.
type line[Part any] struct {
	Part  *Part  `json:"part,omitempty"`
	Done  bool   `json:"done,omitempty"`
	Error string `json:"error,omitempty"`
}

// Handle serves the route on mux. If send fails, the caller has gone, and the
// context ends.
func (s Series[In, Part]) Handle(mux *http.ServeMux, serve func(ctx context.Context, in In, send func(Part)) error) {
	Route[In, line[Part]](s).Stream(mux, func(ctx context.Context, in In, w io.Writer) error {
		encoder := json.NewEncoder(w)
		begun := false
		err := serve(ctx, in, func(part Part) {
			begun = true
			_ = encoder.Encode(line[Part]{Part: &part})
		})
		switch {
		case err == nil:
			return encoder.Encode(line[Part]{Done: true})
		case begun:
			return encoder.Encode(line[Part]{Error: err.Error()})
		}
		return err
	})
}

// Call sends the request to a daemon, and passes each part of its answer to receive.
func (s Series[In, Part]) Call(ctx context.Context, client *Client, in In, receive func(Part)) error {
	body, err := json.Marshal(in)
	if err != nil {
		return err
	}
	response, err := client.Do(ctx, s.Method, s.Path, bytes.NewReader(body))
	if err != nil {
		return err
	}
	defer response.Body.Close()
	for decoder := json.NewDecoder(response.Body); ; {
		var next line[Part]
		switch err := decoder.Decode(&next); {
		case ctx.Err() != nil:
			return errors.New("interrupted")
		case err != nil:
			return fmt.Errorf("the daemon at %s stopped before it had finished: %w", client.address, err)
		case next.Error != "":
			return errors.New(next.Error)
		case next.Done:
			return nil
		case next.Part != nil:
			receive(*next.Part)
		}
	}
}

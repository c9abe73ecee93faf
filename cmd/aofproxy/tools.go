package main

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/term"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/tools"
)

// errFindings ends a tool that has printed what it found.
var errFindings = errors.New("the tool has findings")

// toolAnnotation marks the commands whose exit status 1 means findings, and 2 failure.
const toolAnnotation = "tool"

type toolFunc func(ctx context.Context, args []string, progress tools.Progress) (tools.Result, error)

func tool(cmd *cobra.Command, run toolFunc) *cobra.Command {
	asJSON := cmd.Flags().Bool("json", false, "print the result as JSON")
	cmd.Annotations = map[string]string{toolAnnotation: ""}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx, stop := untilSignal(cmd.Context())
		defer stop()
		progress, finish := progressBar()
		result, err := run(ctx, args, progress)
		finish()
		out := json.NewEncoder(os.Stdout)
		out.SetIndent("", "  ")
		switch {
		case err != nil && *asJSON:
			return errors.Join(err, out.Encode(struct {
				OK    bool   `json:"ok"`
				Error string `json:"error"`
			}{Error: err.Error()}))
		case err != nil:
			return err
		case *asJSON:
			err = out.Encode(result)
		default:
			result.WriteText(os.Stdout)
		}
		if err == nil && !result.Clean() {
			return errFindings
		}
		return err
	}
	return cmd
}

// progressBar draws one bar after another on standard error, if that is a terminal.
func progressBar() (progress tools.Progress, finish func()) {
	var bar *progressbar.ProgressBar
	var shown string
	finish = func() {
		if bar != nil {
			_ = bar.Finish()
		}
	}
	onTerminal := term.IsTerminal(int(os.Stderr.Fd()))
	return func(phase string, done, total int64) {
		if !onTerminal || total <= 0 {
			return
		}
		if phase != shown || bar.IsFinished() && done < total {
			finish()
			shown, bar = phase, progressbar.NewOptions64(total, progressbar.OptionSetWriter(os.Stderr), progressbar.OptionSetDescription(phase),
				progressbar.OptionSetRenderBlankState(true), progressbar.OptionThrottle(50*time.Millisecond), progressbar.OptionClearOnFinish())
		}
		_ = bar.Set64(min(done, bar.GetMax64()))
	}, finish
}

// addSettings takes all settings, so that a tool runs in the proxy's environment, and shows some.
func addSettings(cmd *cobra.Command, shown ...string) {
	config.AddFlags(cmd.Flags())
	cmd.Flags().VisitAll(func(f *pflag.Flag) { f.Hidden = true })
	for _, name := range append(shown, "config") {
		cmd.Flags().Lookup(name).Hidden = false
	}
	cmd.Args = func(_ *cobra.Command, args []string) error { return config.NoArgs(args) }
}

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check [--fix] PATH",
		Short: "Check a data folder, a log or an RDB file, ours or Redis's",
		Long:  "Check a data folder, a log or an RDB file, ours or Redis's.\nExit status: 0 sound or fixed, 1 damaged, 2 the check could not be made.",
		Args:  cobra.ExactArgs(1),
	}
	fix := cmd.Flags().Bool("fix", false, "cut the log at its damage, keeping a copy")
	return tool(cmd, func(ctx context.Context, args []string, progress tools.Progress) (tools.Result, error) {
		return tools.Check(ctx, args[0], *fix, progress)
	})
}

func restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore --dir DIR [--until TIME] --to TARGET",
		Short: "Rebuild the data, as of any time in its history, somewhere else",
		Long:  "Rebuild the data, as of any time in its history, somewhere else. DIR is never changed, and may be in use.\nExit status: 0 restored, 2 not restored.",
	}
	addSettings(cmd, "dir")
	untilText := cmd.Flags().String("until", "", "an RFC 3339 time, or a duration ago such as 15m (default: the latest data)")
	target := cmd.Flags().String("to", "", "a new folder, an .rdb or .aof file, or the redis:// URL of an empty server")
	return tool(cmd, func(ctx context.Context, _ []string, progress tools.Progress) (tools.Result, error) {
		settings, err := config.Load(cmd.Flags(), os.Environ())
		var until time.Time
		if err == nil && cmd.Flags().Changed("until") {
			until, err = tools.ParseTime(*untilText, time.Now())
		}
		if err == nil && *target == "" {
			err = errors.New("--to is missing: give a new folder, an .rdb or .aof file, or a redis:// URL")
		}
		if err != nil {
			return nil, err
		}
		return tools.Restore(ctx, settings.Persistence, until, *target, progress)
	})
}

func verifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify --dir DIR --backend ADDRESS",
		Short: "Compare the log with a backend, and list the keys that differ",
		Long:  "Compare the log with a backend, and list the keys that differ. Both may be in use.\nExit status: 0 equal, 1 different, 2 the comparison could not be made.",
	}
	addSettings(cmd, "dir", "backend", "backend-user", "backend-password", "backend-password-file")
	return tool(cmd, func(ctx context.Context, _ []string, progress tools.Progress) (tools.Result, error) {
		settings, err := config.Load(cmd.Flags(), os.Environ())
		if err == nil && settings.Backend.Network == "" {
			err = errors.New("--backend is missing: give the address of the backend, or of the proxy before it")
		}
		if err != nil {
			return nil, err
		}
		return tools.Verify(ctx, settings.Persistence, settings.Backend, progress)
	})
}

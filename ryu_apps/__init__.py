"""The controller. `ryu_apps.dcr` is the app; docs/architecture.md is the map."""

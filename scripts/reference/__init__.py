"""The manual's two reference pages, made from the settings' models and the commands' parsers."""

"""Models, curve steps, SAEM, linearisation and inference. Nothing here knows of Hydra, studies or plots."""

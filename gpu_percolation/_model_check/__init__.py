"""Does the noise fit the model that the false-alarm rate rests on?"""
